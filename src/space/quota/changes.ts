import { getI64 } from '../../base/bytes.js';
import { RangeSet } from '../../base/range-set.js';
import { isShareableTree, isSubvolumeId, ItemType } from '../../format/constants.js';
import { FileExtentField } from '../../format/file-extent.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import { dataAddressAt } from '../backrefs/file-items.js';
import type { BackrefWalker } from '../backrefs/walker.js';
import { DATA_LEVEL, type RefObserver } from '../delayed-refs.js';
import type { Tally } from './tally.js';

/** Lets other work run during a long count. */
export type Pause = () => Promise<void> | undefined;

function sameRoots(first: readonly number[], second: readonly number[]): boolean {
  return first.length === second.length && first.every((root) => second.includes(root));
}

/** The extents whose owners may differ from those in the last commit. */
export class OwnerChanges {
  private readonly blocks = new Set<number>();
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
  async count(before: BackrefWalker, after: BackrefWalker, tally: Tally, pause: Pause): Promise<void> {
    // The set grows meanwhile, and the loop takes in what is added.
    for (const address of this.blocks) {
      await this.countBlock(address, before, after, tally);
      await pause();
    }
    for (const { start, end } of this.data.ranges()) {
      for (const walker of [before, after]) {
        for await (const extents of walker.extents.batches(start, end)) {
          for (const extent of extents) {
            if (extent.level !== DATA_LEVEL) continue;
            const roots = await walker.roots(extent);
            if (walker === after) tally.add(roots, extent.length);
            else tally.add(this.withTwins(roots), -extent.length);
          }
          await pause();
        }
      }
    }
  }

  /**
   * When a block gains or loses an owner, all below it does too, though no reference down there changes. The copy of a
   * block that one tree had alone stands for the original, so neither of the two has gained or lost any.
   */
  private async countBlock(address: number, before: BackrefWalker, after: BackrefWalker, tally: Tally): Promise<void> {
    const old = await before.extents.at(address);
    const found = await after.extents.at(address);
    // In a mixed block group, data may have taken the place of a block that no commit knew.
    const present = found?.level === DATA_LEVEL ? undefined : found;
    const committedRoots = old ? (await before.roots(old)).filter(isSubvolumeId) : [];
    const oldRoots = this.withTwins(committedRoots);
    if (old) tally.add(oldRoots, -old.length);
    if (!present) {
      if (old && committedRoots.length > 1) this.addHeld(await before.block(old));
      return;
    }
    const roots = (await after.roots(present)).filter(isSubvolumeId);
    tally.add(roots, present.length);
    if (old && sameRoots(roots, oldRoots)) return;
    const block = await after.block(present);
    if (old || !sameRoots(roots, this.withTwins([block.owner]))) this.addHeld(block);
  }

  private addHeld(block: TreeBlock): void {
    for (let slot = 0; slot < block.count; slot++) {
      if (block.level > 0) this.blocks.add(block.childAddress(slot));
      else {
        const address = dataAddressAt(block, slot);
        if (address === 0) continue;
        this.data.add(address, address + getI64(block.view, block.dataAt(slot) + FileExtentField.DISK_BYTES));
      }
    }
  }

  private withTwins(roots: readonly number[]): readonly number[] {
    for (const { source, snapshot } of this.twins) if (roots.includes(source)) roots = [...roots, snapshot];
    return roots;
  }
}
