import { getU64 } from '../../base/bytes.js';
import type { Range } from '../../base/range-list.js';
import { inodeKey } from '../../files/inode/inode.js';
import { ItemType } from '../../format/constants.js';
import { readFileExtent } from '../../format/file-extent.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { type Side, TreeComparison } from '../../tree/compare.js';
import type { Receiver } from '../../tree/fetch/fetcher.js';
import { ComparisonReadahead } from '../../tree/comparison-readahead.js';
import { type Snapshot, TOP } from './snapshot.js';

function extentLength(side: Side): number {
  const leaf = side.block as TreeBlock;
  return readFileExtent(leaf.view, leaf.dataAt(side.slot)).length;
}

/** The inodes in which two snapshots differ, by rising number, and within each the ranges whose extents differ. */
export class Changes {
  private comparison?: TreeComparison;
  private readahead?: ComparisonReadahead;

  constructor(
    private readonly before: Snapshot | undefined,
    private readonly after: Snapshot,
    /** Gets the leaves of the new snapshot as readahead brings them. */
    private readonly onLeafAhead?: Receiver,
  ) {}

  /** The inode of the difference at hand, or `Infinity` at the end. */
  get inode(): number {
    const comparison = this.comparison as TreeComparison;
    if (comparison.ended) return Infinity;
    const { block, slot } = comparison;
    // Orphan items and the like have negative ids, and come last.
    return block.objectId(slot) < 0 ? Infinity : getU64(block.view, block.entryAt(slot));
  }

  /** Runs `work` within one view. After a balance, items may be split or merged, so the inode at hand begins anew. */
  *within<R>(moved: boolean, work: () => Task<R>): Task<R> {
    try {
      if (!this.comparison || (moved && this.inode < Infinity)) {
        const from = inodeKey(this.comparison ? this.inode : TOP);
        this.comparison = new TreeComparison(this.before?.tree, this.after.tree, from);
        this.readahead = new ComparisonReadahead(
          this.before?.tree,
          this.after.tree,
          from,
          this.comparison,
          this.onLeafAhead,
        );
        yield* this.comparison.start();
      }
      return yield* work();
    } finally {
      if (this.readahead) yield* this.readahead.awaitIdle();
    }
  }

  /** Goes past the differences of an inode, but only those before the given item type. */
  *skip(id: number, type = Infinity): Task<void> {
    const comparison = this.comparison as TreeComparison;
    while (this.inode === id && comparison.block.type(comparison.slot) < type) yield* comparison.next();
  }

  /** The next range of a file in which an extent differs. */
  *nextRange(id: number): Task<Range | undefined> {
    const comparison = this.comparison as TreeComparison;
    yield* this.skip(id, ItemType.EXTENT_DATA);
    if (this.inode !== id || comparison.block.type(comparison.slot) !== ItemType.EXTENT_DATA) return undefined;
    const { before, after, inBefore, inAfter, block, slot } = comparison;
    const start = getU64(block.view, block.entryAt(slot) + 9);
    const end = start + Math.max(inBefore ? extentLength(before) : 0, inAfter ? extentLength(after) : 0);
    yield* comparison.next();
    return { start, end };
  }
}
