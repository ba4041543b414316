import type { TreeBlock } from './block.js';

/** The blocks that wait to be written, and how much of a cache of `capacity` blocks they may take. */
export class DirtyBlocks extends Set<TreeBlock> {
  /** How many blocks that were written early have been changed again since all were written. */
  redirtiedCount = 0;

  /** Half of the cache, and up to seven eighths where changes keep coming back to the same blocks. */
  limit(capacity: number): number {
    return Math.min(capacity / 2 + this.redirtiedCount, (capacity * 7) / 8);
  }

  /**
   * The blocks to write in order to get well under the limit: the leaves that have gone longest without a change. The
   * ancestors of a dirty block must stay dirty, so nodes go only when all do.
   */
  stalest(capacity: number): TreeBlock[] {
    const count = Math.ceil(this.size - this.limit(capacity) + capacity / 16);
    const leaves = [...this].filter(({ level }) => level === 0);
    if (leaves.length < 2 * count) return [...this];
    return leaves.sort((first, second) => first.changedAt - second.changedAt).slice(0, count);
  }
}
