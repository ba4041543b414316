import { BtrfsError } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import type { Space } from '../../space/space.js';
import { DONE, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { BlockLedger, Tree } from '../../tree/tree.js';

/** Superseded blocks lie side by side, so freeing this many costs no more than freeing two. */
const FREED_AT_ONCE = 16;

/** Gives the fsync log its blocks. They get no extent items: a replay finds them by walking the log. */
export class LogLedger implements BlockLedger {
  private readonly allocated = new RangeSet();
  /** No longer in the log. The latest are still in the one that the superblock points to. */
  private superseded = new RangeSet();

  constructor(private readonly space: Space) {}

  get generation(): number {
    return this.space.generation;
  }

  *allocate(): Task<number> {
    const { allocator, groups, store } = this.space;
    const address = yield* allocator.allocateBlock(groups.metadata);
    if (address === undefined) throw new BtrfsError('ENOSPC', 'no space is left for the fsync log');
    this.allocated.add(address, address + store.nodeSize);
    return address;
  }

  replace(tree: Tree, original: TreeBlock): Task<void> {
    this.release(tree, original);
    tree.store.forget(original);
    return DONE;
  }

  release(_tree: Tree, { address, bytes }: TreeBlock): void {
    this.superseded.add(address, address + bytes.length);
  }

  /** The log's root items are written at each fsync, whatever has changed. */
  touch(): void {}

  /** A superblock that points to the log as it is now has become durable. */
  notePublished(): void {
    if (this.superseded.size < FREED_AT_ONCE * this.space.store.nodeSize) return;
    for (const { start, end } of this.superseded.ranges()) this.allocated.remove(start, end);
    this.space.groups.giveBack(this.superseded);
    this.superseded = new RangeSet();
  }

  /** Frees every block once the commit that is under way has made the log needless. */
  retire(): void {
    const { space } = this;
    for (const { start, end } of this.allocated.ranges()) {
      space.pin(start, end);
      for (let address = start; address < end; address += space.store.nodeSize) {
        const block = space.store.cache.get(address);
        if (block) space.store.forget(block);
      }
    }
  }
}
