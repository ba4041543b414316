import { getI64 } from '../../base/bytes.js';
import { RangeSet } from '../../base/range-set.js';
import { isShareableTree, isSubvolumeId, ItemType } from '../../format/constants.js';
import { FileExtentField } from '../../format/file-extent.js';
import { DONE, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import type { ExtentRecord } from '../backrefs/extent-reader.js';
import type { BackrefWalker } from '../backrefs/walker.js';
import { dataAddressAt } from '../data-address.js';
import { DATA_LEVEL, type RefObserver } from '../delayed-refs.js';
import { BlockSet } from './block-set.js';
import type { Tally } from './tally.js';

/** Lets other work run during a long count. */
export type Pause = () => Task<void>;

function sameRoots(first: readonly number[], second: readonly number[]): boolean {
  if (first.length !== second.length) return false;
  const others = new Set(second);
  return first.every((root) => others.has(root));
}

/** The extents whose owners may differ from those in the last commit. */
export class OwnerChanges {
  private readonly blocks = new BlockSet();
  private readonly data = new RangeSet();
  private readonly twins: { source: number; snapshot: number }[] = [];

  readonly observe: RefObserver = ({ address, length, level }, { type, holder }) => {
    if (level === DATA_LEVEL) this.data.add(address, address + length);
    else if (type !== ItemType.TREE_BLOCK_REF || isShareableTree(holder)) this.blocks.add(address);
  };

  /** Takes a new snapshot to have had, in the last commit, all that its source had. Then its making changes little. */
  addTwin(source: Tree, snapshot: number): void {
    this.twins.push({ source: source.id, snapshot });
    // The one block that the snapshot does not share.
    this.blocks.add(source.item.top.address);
  }

  /** Tallies the difference between two states, of which `before` is the last commit. */
  *count(before: BackrefWalker, after: BackrefWalker, tally: Tally, pause: Pause): Task<void> {
    for (const top of this.blocks.present()) {
      for (let address: number | undefined = top, below: number[] = []; address !== undefined; address = below.pop()) {
        const changed = yield* this.countBlock(address, before, after, tally);
        yield* pause();
        if (changed) below.push(...this.addHeld(changed).reverse());
      }
    }
    const remove = (extent: ExtentRecord): Task<void> =>
      extent.level === DATA_LEVEL ? this.removeExtent(before, extent, tally) : DONE;
    const add = (extent: ExtentRecord): Task<void> =>
      extent.level === DATA_LEVEL ? tally.addExtent(after, extent) : DONE;
    for (const { start, end } of this.data.ranges()) {
      yield* before.extents.forEach(start, end, remove, pause);
      yield* after.extents.forEach(start, end, add, pause);
    }
  }

  private *removeExtent(before: BackrefWalker, extent: ExtentRecord, tally: Tally): Task<void> {
    tally.add(this.withTwins(yield* before.roots(extent)), -extent.length);
  }

  /**
   * When a block gains or loses an owner, all below it does too, though no reference down there changes. The copy of a
   * block that one tree had alone stands for the original, so neither of the two has gained or lost any.
   * Gives the block if what it holds must be counted too.
   */
  private *countBlock(
    address: number,
    before: BackrefWalker,
    after: BackrefWalker,
    tally: Tally,
  ): Task<TreeBlock | undefined> {
    const old = yield* before.extents.at(address);
    const found = yield* after.extents.at(address);
    // In a mixed block group, data may have taken the place of a block that no commit knew.
    const present = found?.level === DATA_LEVEL ? undefined : found;
    const committedRoots = old ? (yield* before.roots(old)).filter(isSubvolumeId) : [];
    const oldRoots = this.withTwins(committedRoots);
    if (old) tally.add(oldRoots, -old.length);
    if (!present) return old && committedRoots.length > 1 ? yield* before.block(old) : undefined;
    const roots = (yield* after.roots(present)).filter(isSubvolumeId);
    tally.add(roots, present.length);
    if (old && sameRoots(roots, oldRoots)) return undefined;
    const block = yield* after.block(present);
    return old || !sameRoots(roots, this.withTwins([block.owner])) ? block : undefined;
  }

  /** Gives the children that were not known yet. */
  private addHeld(block: TreeBlock): number[] {
    const children: number[] = [];
    for (let slot = 0; slot < block.count; slot++) {
      if (block.level > 0) {
        if (this.blocks.add(block.childAddress(slot))) children.push(block.childAddress(slot));
      } else {
        const address = dataAddressAt(block, slot);
        if (address === 0) continue;
        this.data.add(address, address + getI64(block.view, block.dataAt(slot) + FileExtentField.DISK_BYTES));
      }
    }
    return children;
  }

  private withTwins(roots: readonly number[]): readonly number[] {
    for (const { source, snapshot } of this.twins) if (roots.includes(source)) roots = [...roots, snapshot];
    return roots;
  }
}
