import type { FileChange } from '../../files/state.js';
import { ObjectId } from '../../format/constants.js';
import { sharedRef, treeRef } from '../../format/extent-item.js';
import type { Key } from '../../format/key.js';
import { changeHeldRefs } from '../../space/block-references.js';
import { type BlockSharing, blockSharing } from '../../space/extent-lookup.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import { DropReadahead } from './drop-readahead.js';

/** What dropping needs of a change. */
type DropChange = Pick<FileChange, 'space' | 'unlocked'>;

/** A step ends after this many blocks, or once it has queued this many refs. */
const BLOCKS_PER_STEP = 128;
const REFS_PER_STEP = 4096;

/**
 * Drops the tree of a deleted subvolume in steps, from left to right. After each, the root item says which child of
 * which level is next, as Linux records it, so either of us can go on from there.
 */
export class TreeDropper {
  /** How far the shared subtree at the current place has been converted. Repeating that work would do no harm. */
  private convertedUpTo?: Key;
  private readonly ahead = new DropReadahead();
  private change!: DropChange;
  private blocksLeft = 0;
  private refLimit = 0;

  constructor(readonly tree: Tree) {}

  /** Does some of the work. Tells whether the last block has gone. */
  *step(change: DropChange): Task<boolean> {
    const { tree } = this;
    const { delayed } = change.space;
    this.change = change;
    this.blocksLeft = BLOCKS_PER_STEP;
    this.refLimit = delayed.size + REFS_PER_STEP;
    const top = yield* tree.top();
    // A freed block that stayed dirty would be written after its space had been given to another.
    if (top.dirty) yield* change.unlocked(tree.store.writeSubtrees([top]));
    tree.store.changes++;
    const sharing = yield* this.sharing(top.address);
    if (!(yield* this.dropContents(top, sharing, true))) return false;
    // The top block of one of Linux's reloc trees names itself as its holder.
    const ref =
      tree.id === ObjectId.TREE_RELOC && sharing.fullBackref ? sharedRef(false, top.address, -1) : treeRef(tree.id, -1);
    delayed.queue(top.address, top.bytes.length, top.level, ref, tree.id);
    return true;
  }

  private get isStepFull(): boolean {
    return this.blocksLeft <= 0 || this.change.space.delayed.size >= this.refLimit;
  }

  private sharing(address: number): Task<BlockSharing> {
    const { trees, delayed } = this.change.space;
    return blockSharing(trees.extent, delayed, address);
  }

  /** Of a shared subtree, only what `convertToFullBackrefs` reads is fetched. */
  private readAhead(node: TreeBlock, from: number, shared: boolean): Task<void> {
    return this.ahead.reach(this.change.space, node, from, (slot, { refs, fullBackref }) => {
      if (!shared && refs === 1) return true;
      return node.childGeneration(slot) > this.tree.keyOffset && !(fullBackref && node.level === 1);
    });
  }

  /** Drops the references that a block holds, which only this tree has. Tells whether it finished. */
  private *dropContents(block: TreeBlock, { fullBackref }: BlockSharing, resuming: boolean): Task<boolean> {
    const { tree } = this;
    const { item, store } = tree;
    const { delayed } = this.change.space;
    if (block.level === 0) {
      changeHeldRefs(delayed, block, tree.id, fullBackref, -1);
      return true;
    }
    resuming &&= item.dropLevel > 0 && block.level >= item.dropLevel;
    const pauseAt = (slot: number): false => {
      Object.assign(item, { dropProgress: block.key(slot), dropLevel: block.level });
      return false;
    };
    const first = resuming ? block.slotFor(item.dropProgress) : 0;
    for (let slot = first; slot < block.count; slot++) {
      if (slot > first && this.isStepFull) return pauseAt(slot);
      yield* this.readAhead(block, slot, false);
      const address = block.childAddress(slot);
      const sharing = yield* this.sharing(address);
      if (sharing.refs === 1) {
        const child = yield* store.child(block, slot);
        if (!(yield* this.dropContents(child, sharing, resuming && slot === first))) return false;
      } else if (!(yield* this.convertToFullBackrefs(block, slot))) return pauseAt(slot);
      this.convertedUpTo = undefined;
      this.blocksLeft--;
      const ref = fullBackref ? sharedRef(false, block.address, -1) : treeRef(tree.id, -1);
      delayed.queue(address, store.nodeSize, block.level - 1, ref, tree.id);
    }
    return true;
  }

  /**
   * Blocks that this tree made and others share hold references in its name. Before it goes, those must name the blocks
   * themselves. Tells whether the child's subtree is done.
   */
  private *convertToFullBackrefs(parent: TreeBlock, slot: number): Task<boolean> {
    const { tree } = this;
    const { delayed } = this.change.space;
    // The key of a snapshot's root item holds the last generation that it can only have inherited.
    if (parent.childGeneration(slot) <= tree.keyOffset) return true;
    const { fullBackref } = yield* this.sharing(parent.childAddress(slot));
    if (fullBackref && parent.level === 1) return true;
    const block = yield* tree.store.child(parent, slot);
    this.blocksLeft--;
    if (block.owner !== tree.id) return true;
    const first = this.convertedUpTo ? block.slotFor(this.convertedUpTo) : 0;
    for (let next = first; block.level > 0 && next < block.count; next++) {
      if (next > first && this.isStepFull) {
        this.convertedUpTo = block.key(next);
        return false;
      }
      yield* this.readAhead(block, next, true);
      if (!(yield* this.convertToFullBackrefs(block, next))) return false;
    }
    if (fullBackref) return true;
    changeHeldRefs(delayed, block, tree.id, true, 1);
    changeHeldRefs(delayed, block, tree.id, false, -1);
    delayed.headOf(block.address, block.bytes.length, block.level).fullBackref = true;
    return true;
  }
}
