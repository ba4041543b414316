import { type Range, RangeList } from './range-list.js';
import { admitLargeNumbers } from './shapes.js';

/** A set of byte positions, kept as ranges that split and merge. */
export class RangeSet {
  /** How many positions the set holds. */
  size = 0;
  private readonly list = new RangeList<Range>();

  /** The range that holds `position`, or else the next one. */
  from(position: number): Readonly<Range> | undefined {
    return this.list.from(position);
  }

  /** The first range that ends after `position` and passes `test`. */
  find(position: number, test: (range: Readonly<Range>) => boolean): Readonly<Range> | undefined {
    return this.list.find(position, test);
  }

  /** Copies of the ranges within `[start, end)`, cut to fit it. */
  ranges(start = -Infinity, end = Infinity): Range[] {
    return this.list
      .overlapping(start, end)
      .map((range) => ({ start: Math.max(range.start, start), end: Math.min(range.end, end) }));
  }

  /** The parts of `[start, end)` that the set does not hold. */
  gaps(start: number, end: number): Range[] {
    const gaps: Range[] = [];
    for (const range of this.list.overlapping(start, end)) {
      if (range.start > start) gaps.push({ start, end: range.start });
      start = range.end;
    }
    if (start < end) gaps.push({ start, end });
    return gaps;
  }

  /** Whether the set holds any position of `[start, end)`. */
  overlaps(start: number, end: number): boolean {
    const range = this.list.from(start);
    return range !== undefined && range.start < end;
  }

  add(start: number, end: number): void {
    if (start >= end) return;
    const first = this.list.from(start - 1);
    if (!first || first.start > end) {
      this.list.insert({ start, end });
      this.size += end - start;
      return;
    }
    for (let next = this.list.from(first.end); next && next.start <= end; next = this.list.from(first.end)) {
      end = Math.max(end, next.end);
      this.size -= next.end - next.start;
      this.list.delete(next);
    }
    this.size -= first.end - first.start;
    first.start = Math.min(first.start, start);
    first.end = Math.max(first.end, end);
    this.size += first.end - first.start;
  }

  /** Returns how many of the positions were in the set. */
  remove(start: number, end: number): number {
    const before = this.size;
    for (let range = this.list.from(start); range && range.start < end && start < end; range = this.list.from(start)) {
      const rangeEnd = range.end;
      this.size -= Math.min(rangeEnd, end) - Math.max(range.start, start);
      if (range.start < start) {
        range.end = start;
        if (rangeEnd > end) this.list.insert({ start: end, end: rangeEnd });
      } else if (rangeEnd > end) range.start = end;
      else this.list.delete(range);
      if (rangeEnd >= end) break;
    }
    return before - this.size;
  }
}

admitLargeNumbers(new RangeSet());
