import { admitLargeNumbers } from './shapes.js';

/** A half-open range of byte positions. */
export interface Range {
  start: number;
  end: number;
}

admitLargeNumbers({ start: 0, end: 0 });

/** The sum of the ranges' lengths. */
export function rangeBytes(ranges: readonly Range[]): number {
  return ranges.reduce((total, { start, end }) => total + end - start, 0);
}

const PAGE_LIMIT = 256;

/** The index of the first range that ends after `position`. */
function firstEndingAfter(ranges: readonly Range[], position: number): number {
  let low = 0;
  for (let high = ranges.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (ranges[middle].end > position) high = middle;
    else low = middle + 1;
  }
  return low;
}

/**
 * Ranges that do not overlap, in order. They lie in small pages, so a change stays cheap among a million of them.
 * A member's bounds may be changed in place, as long as it stays non-empty and overlaps no other.
 */
export class RangeList<T extends Range> {
  private readonly pages: T[][] = [];

  /** The range that holds `position`, or else the next one. */
  from(position: number): T | undefined {
    const index = this.pageIndex(position);
    if (index === this.pages.length) return undefined;
    const page = this.pages[index];
    return page[firstEndingAfter(page, position)];
  }

  /** The range that holds `position`. */
  at(position: number): T | undefined {
    const range = this.from(position);
    return range && range.start <= position ? range : undefined;
  }

  /** The first range that ends after `position` and passes `test`. */
  find(position: number, test: (range: T) => boolean): T | undefined {
    for (let index = this.pageIndex(position); index < this.pages.length; index++) {
      const page = this.pages[index];
      for (let i = firstEndingAfter(page, position); i < page.length; i++) if (test(page[i])) return page[i];
    }
    return undefined;
  }

  /** The ranges that overlap `[start, end)`, in a new array. */
  overlapping(start = -Infinity, end = Infinity): T[] {
    const found: T[] = [];
    this.find(start, (range) => range.start >= end || found.push(range) < 0);
    return found;
  }

  /** Adds a range that overlaps no other. */
  insert(range: T): void {
    if (this.pages.length === 0) return void this.pages.push([range]);
    const index = Math.min(this.pageIndex(range.start), this.pages.length - 1);
    const page = this.pages[index];
    const slot = firstEndingAfter(page, range.start);
    if (slot === page.length) page.push(range);
    else page.splice(slot, 0, range);
    if (page.length > PAGE_LIMIT) this.pages.splice(index + 1, 0, page.splice(PAGE_LIMIT / 2));
  }

  /** Removes a member. */
  delete(range: T): void {
    const index = this.pageIndex(range.start);
    const page = this.pages[index];
    if (page.length === 1) this.pages.splice(index, 1);
    else page.splice(firstEndingAfter(page, range.start), 1);
  }

  private pageIndex(position: number): number {
    let low = 0;
    for (let high = this.pages.length; low < high;) {
      const middle = (low + high) >>> 1;
      const page = this.pages[middle];
      if (page[page.length - 1].end > position) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
