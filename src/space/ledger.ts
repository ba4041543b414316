import { BtrfsError } from '../base/errors.js';
import { isShareableTree, ObjectId } from '../format/constants.js';
import { treeRef } from '../format/extent-item.js';
import type { Key } from '../format/key.js';
import { Header, HeaderFlag } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import type { TreeBlock } from '../tree/block.js';
import type { BlockLedger, Tree } from '../tree/tree.js';
import type { Allocator } from './allocator.js';
import type { BlockGroups } from './block-groups.js';
import { changeHeldRefs } from './block-references.js';
import type { DelayedRefs } from './delayed-refs.js';
import { blockSharing } from './extent-lookup.js';
import type { SpaceTrees } from './space-trees.js';

/** What the ledger uses of its `Space`. */
interface LedgerSpace {
  readonly generation: number;
  readonly allocator: Allocator;
  readonly groups: BlockGroups;
  readonly delayed: DelayedRefs;
  readonly trees: SpaceTrees;
  recycleBlocks(): boolean;
}

/** Gives trees their blocks, and records what becomes of them as delayed refs. */
export class Ledger implements BlockLedger {
  /** The trees whose root items are out of date. */
  readonly touched = new Set<Tree>();

  constructor(private readonly space: LedgerSpace) {}

  get generation(): number {
    return this.space.generation;
  }

  touch(tree: Tree): void {
    this.touched.add(tree);
  }

  *allocate(tree: Tree, level: number, firstKey: Key): Task<number> {
    const { allocator, groups, delayed } = this.space;
    const pool = tree.id === ObjectId.CHUNK_TREE ? groups.system : groups.metadata;
    let address = yield* allocator.allocateBlock(pool);
    if (address === undefined && this.space.recycleBlocks()) address = yield* allocator.allocateBlock(pool);
    if (address === undefined) throw new BtrfsError('ENOSPC', 'no space is left for a tree block');
    const head = delayed.queue(address, tree.store.nodeSize, level, treeRef(tree.id, 1), tree.id);
    head.created = true;
    head.firstKey = firstKey;
    return address;
  }

  *replace(tree: Tree, original: TreeBlock): Task<void> {
    const relocated = original.bytes[Header.FLAGS] & HeaderFlag.RELOC;
    if (isShareableTree(tree.id) && (original.generation <= tree.item.lastSnapshot || relocated)) {
      return yield* this.replaceMaybeShared(tree, original);
    }
    this.release(tree, original);
    tree.store.forget(original);
  }

  release(tree: Tree, block: TreeBlock): void {
    const { delayed, groups } = this.space;
    const end = block.address + block.bytes.length;
    const head = delayed.queue(block.address, block.bytes.length, block.level, treeRef(tree.id, -1), tree.id);
    // A block that was neither written nor recorded leaves no trace, so its space is free at once.
    if (block.dirty && head.created && head.change === 0) {
      delayed.take(head);
      groups.holding(block.address, end).giveBack(block.address, end);
    }
  }

  private *replaceMaybeShared(tree: Tree, original: TreeBlock): Task<void> {
    const { delayed, trees } = this.space;
    const { refs, fullBackref } = yield* blockSharing(trees.extent, delayed, original.address);
    if (refs > 1 && original.owner === tree.id && !fullBackref) {
      // The references that name this tree now stand for the copy, so the original needs its own.
      changeHeldRefs(delayed, original, tree.id, true, 1);
      delayed.headOf(original.address, original.bytes.length, original.level).fullBackref = true;
    } else if (refs > 1 || fullBackref) {
      changeHeldRefs(delayed, original, tree.id, false, 1);
      if (refs === 1) changeHeldRefs(delayed, original, tree.id, true, -1);
    }
    this.release(tree, original);
    if (refs === 1) tree.store.forget(original);
  }
}
