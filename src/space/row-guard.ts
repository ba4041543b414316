import type { Range } from '../base/range-list.js';
import { RangeSet } from '../base/range-set.js';
import { alignUp } from '../base/size.js';
import type { Chunk } from '../format/chunk.js';
import { rowEnd, rowStart } from '../volume/stripe-map.js';

/** What the guard uses of its `BlockGroup`. */
interface GuardedGroup {
  readonly chunk: Chunk;
  readonly free: RangeSet | undefined;
  readonly readOnly: boolean;
  claim(start: number, end: number): number;
}

/**
 * Closes the write hole of one raid5 or raid6 group. A write changes its row's parity, and a power cut can leave the
 * two at odds, so that a lost device would take other data of that row with it. New data therefore goes only to rows
 * that are empty, or that were when they were opened, since the last commit or fsync.
 */
export class RowGuard {
  /** No safe piece can serve more than this. */
  largest = Infinity;
  private open = new RangeSet();
  private publication = -1;
  private next = 0;

  constructor(private readonly group: GuardedGroup) {}

  /** Like `BlockGroup.take`, from safe rows alone. `publication` is the volume's count of commits and fsyncs. */
  take(least: number, most: number, alignment: number, publication: number): Range | undefined {
    const { group } = this;
    const { free, chunk } = group;
    if (!free || group.readOnly || least > this.largest) return undefined;
    if (publication !== this.publication) this.open = new RangeSet();
    this.publication = publication;
    let [start, end, largest] = [0, 0, 0];
    const fits = (range: Range): boolean => {
      const first = this.open.overlaps(range.start, range.start + 1) ? range.start : rowEnd(chunk, range.start);
      start = chunk.start + alignUp(first - chunk.start, alignment);
      end = this.open.overlaps(range.end - 1, range.end) ? range.end : rowStart(chunk, range.end);
      largest = Math.max(largest, end - start);
      return largest >= least;
    };
    if (!free.find(this.next, fits) && !free.find(0, fits)) {
      this.largest = largest;
      return undefined;
    }
    this.next = end = Math.min(start + most, end);
    this.open.add(rowStart(chunk, start), rowEnd(chunk, end));
    group.claim(start, end);
    return { start, end };
  }
}
