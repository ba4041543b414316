import { type Range, RangeList } from '../../base/range-list.js';
import type { Reservation } from '../../space/reservation.js';
import { type Slab, SLAB_SIZE, type Slabs } from './slabs.js';

/** Whole sectors of a file, whose newest contents are in memory. */
export interface Segment extends Range {
  readonly slab: Slab;
  /** Where `start` lies in the slab. */
  at: number;
  /** The address to write `start` to, if the data goes in place; otherwise 0. */
  target: number;
  /** The batch that is writing it, after which its bytes must not change. Without one it is dirty. */
  batch: object | undefined;
}

/** A range of a file that can be written in place, and its address. */
export interface InPlaceRange extends Range {
  readonly address: number;
}

export function segmentBytes(segment: Segment, start = segment.start, end = segment.end): Uint8Array {
  return segment.slab.bytes.subarray(segment.at + (start - segment.start), segment.at + (end - segment.start));
}

/** The data of one file that is not yet in its tree. */
export class PendingFile<Owner> {
  readonly segments = new RangeList<Segment>();
  /** How many batches hold some of its data. */
  batches = 0;
  dirtyBytes = 0;

  constructor(
    readonly inode: Owner,
    /** For its dirty segments. */
    readonly reservation: Reservation,
    private readonly slabs: Slabs,
  ) {}

  /** Whether the sector at `position` is in memory and may still be changed there. */
  isDirty(position: number): boolean {
    const segment = this.segments.at(position);
    return segment !== undefined && !segment.batch;
  }

  /** Whether any of `[start, end)` is on its way to the device. */
  isWriting(start: number, end: number): boolean {
    return this.batches > 0 && this.segments.overlapping(start, end).some(({ batch }) => batch);
  }

  /**
   * Makes `[start, end)` dirty; the caller fills the parts that were not. Returns how many separate pieces that added,
   * and how many bytes of them need new space.
   */
  cover(start: number, end: number, inPlace: readonly InPlaceRange[]): { pieces: number; bytes: number } {
    const added = { pieces: 0, bytes: 0 };
    for (let position = start; position < end;) {
      const next = this.segments.from(position);
      if (next && next.start <= position) {
        if (next.batch) this.cut(next, position, end);
        else position = next.end;
        continue;
      }
      const place = inPlace.find((range) => range.end > position);
      const within = place && place.start <= position;
      const stop = Math.min(end, next?.start ?? end, (within ? place.end : place?.start) ?? end);
      const target = within ? place.address + (position - place.start) : 0;
      if (this.append(position, stop, target)) added.pieces++;
      if (!within) added.bytes += stop - position;
      position = stop;
    }
    return added;
  }

  /** Copies `data[from, to)` to `offset`, in a range that is dirty. */
  copyIn(offset: number, data: Uint8Array, from = 0, to = data.length): void {
    while (from < to) {
      const segment = this.segments.from(offset) as Segment;
      const count = Math.min(to - from, segment.end - offset);
      const source = count === data.length ? data : data.subarray(from, from + count);
      segment.slab.bytes.set(source, segment.at + (offset - segment.start));
      from += count;
      offset += count;
    }
  }

  /** Forgets the dirty data in `[start, end)`. */
  discard(start: number, end: number): void {
    for (const segment of this.segments.overlapping(start, end)) {
      if (segment.batch) continue;
      const length = Math.min(segment.end, end) - Math.max(segment.start, start);
      if (segment.target === 0) this.reservation.add(-length, 0);
      this.dirtyBytes -= length;
      this.slabs.release(segment.slab, length);
      this.cut(segment, start, end);
    }
    if (this.dirtyBytes === 0) this.reservation.release();
  }

  /** Takes `[start, end)` out of one segment. */
  private cut(segment: Segment, start: number, end: number): void {
    const { slab, at, target, batch } = segment;
    const skipped = end - segment.start;
    const rest = { start: end, end: segment.end, slab, at: at + skipped, target: target && target + skipped, batch };
    if (segment.start < start) segment.end = start;
    else this.segments.delete(segment);
    if (rest.end > end) this.segments.insert(rest);
  }

  /** Adds segments for a gap. Tells whether they start a new piece, and do not just continue the dirty one before. */
  private append(start: number, end: number, target: number): boolean {
    let previous = this.segments.at(start - 1);
    if (previous && (previous.batch || (previous.target && previous.target + (start - previous.start)) !== target)) {
      previous = undefined;
    }
    const startsPiece = !previous;
    this.dirtyBytes += end - start;
    for (let position = start; position < end;) {
      const slab = this.slabs.current();
      const length = Math.min(end - position, SLAB_SIZE - slab.filled);
      if (previous?.slab === slab && previous.at + (position - previous.start) === slab.filled) previous.end += length;
      else {
        const address = target && target + (position - start);
        previous = {
          start: position,
          end: position + length,
          slab,
          at: slab.filled,
          target: address,
          batch: undefined,
        };
        this.segments.insert(previous);
      }
      this.slabs.take(slab, length);
      position += length;
    }
    return startsPiece;
  }
}
