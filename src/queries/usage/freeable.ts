import { corrupt } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import type { FileState } from '../../files/state.js';
import { droppableTrees } from '../../procedures/drop/cleaner.js';
import type { ViewJob } from '../../procedures/view-job.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { dataAddressAt } from '../../space/data-address.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';

/** The space that only some subvolumes use. With a profile of several copies, the devices gain that many times more. @public */
export interface FreeableSpace {
  /** The bytes of their data extents, after compression. */
  data: number;
  /** The bytes of their tree blocks. */
  metadata: number;
}

/** Walks down from the tops of the trees that would go, and turns back at each block that another tree has too. */
class FreeableCounter {
  readonly freed: FreeableSpace = { data: 0, metadata: 0 };
  private readonly countedData = new RangeSet();

  constructor(
    private readonly state: FileState,
    private readonly walker: BackrefWalker,
    private readonly chosen: ReadonlySet<number>,
    /** Deleted subvolumes keep nothing alive, though they have not been dropped yet. */
    private readonly deleted: ReadonlySet<number>,
    private readonly job: ViewJob,
  ) {}

  *visit(block: TreeBlock, root: number): Task<void> {
    const { store } = this.state.forest;
    this.freed.metadata += store.nodeSize;
    yield* this.job.pause();
    if (block.level === 0) return yield* this.visitLeaf(block);
    const wanted: boolean[] = [];
    for (let slot = 0; slot < block.count; slot++) {
      const roots = yield* this.walker.blockRoots(block.childAddress(slot), block.level - 1);
      // A block that several of them have is counted under the first.
      wanted.push(this.areAllDeleted(roots) && roots.find((id) => this.chosen.has(id)) === root);
    }
    for (let slot = 0, refillAt = 0; slot < block.count; slot++) {
      if (slot >= refillAt) refillAt = store.fetcher.fetchChildren(block, slot, (next) => wanted[next]);
      if (wanted[slot]) yield* this.visit(yield* store.child(block, slot), root);
    }
  }

  private *visitLeaf(leaf: TreeBlock): Task<void> {
    for (let slot = 0; slot < leaf.count; slot++) {
      const address = dataAddressAt(leaf, slot);
      if (address === 0 || this.countedData.overlaps(address, address + 1)) continue;
      const extent = yield* this.walker.extents.at(address);
      if (!extent) throw corrupt(`a file points to the extent at ${address}, which has no references`);
      if (extent.refs.length > 1 || extent.refs[0].count > 1) {
        this.countedData.add(address, address + extent.length);
        if (!this.areAllDeleted(yield* this.walker.roots(extent))) continue;
      }
      this.freed.data += extent.length;
    }
  }

  private areAllDeleted(roots: readonly number[]): boolean {
    return roots.every((id) => this.chosen.has(id) || this.deleted.has(id));
  }
}

/** What deleting all of these subvolumes would free. */
export function* measureFreeable(state: FileState, chosen: ReadonlySet<number>, job: ViewJob): Task<FreeableSpace> {
  const { forest } = state;
  const deleted = new Set((yield* droppableTrees(state)).map(({ id }) => id));
  const estimate = new FreeableCounter(state, yield* BackrefWalker.of(state.backrefs), chosen, deleted, job);
  let done = 0;
  for (const root of chosen) {
    yield* estimate.visit(yield* (yield* forest.tree(root)).top(), root);
    yield* job.report(++done, chosen.size);
  }
  return estimate.freed;
}
