import { BtrfsError } from '../base/errors.js';
import type { Key } from '../format/key.js';
import type { RootItem } from '../format/root-item.js';
import type { BlockPointer } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import type { BlockStore } from './block-store.js';
import type { TreeBlock } from './block.js';

/**
 * What a tree needs in order to change. The record of blocks is itself kept in trees, and this interface cuts that
 * cycle: none of these calls changes a tree.
 */
export interface BlockLedger {
  /** The running transaction. */
  readonly generation: number;
  /** An address for a new block that `tree` references. */
  allocate(tree: Tree, level: number, firstKey: Key): Task<number>;
  /** `tree` has replaced `original` with a copy, which holds the same references. */
  replace(tree: Tree, original: TreeBlock): Task<void>;
  /** `tree` no longer holds this block, which is dirty and whose entries have gone. */
  release(tree: Tree, block: TreeBlock): void;
  /** The root item of `tree` has changed. */
  touch(tree: Tree): void;
}

/** One copy-on-write B-tree. A `Cursor` reads it and an `Editor` changes it. */
export class Tree {
  /** Rises whenever blocks are replaced or entries move between them. Until then, a cursor's path holds. */
  shape = 0;

  constructor(
    readonly id: number,
    readonly item: RootItem,
    readonly store: BlockStore,
    /** Absent for a tree that can only be read. */
    private readonly writableBy?: BlockLedger,
    /** The offset in the key of its root item. */
    readonly keyOffset = 0,
  ) {}

  get ledger(): BlockLedger {
    if (!this.writableBy) throw new BtrfsError('EROFS');
    return this.writableBy;
  }

  top(): Task<TreeBlock> {
    return this.store.block(this.item.top, this.id);
  }

  cachedTop(): TreeBlock | undefined {
    return this.store.cachedBlock(this.item.top);
  }

  setTop({ address, generation, level }: BlockPointer): void {
    this.item.top = { address, generation, level };
  }

  /** A new dirty block of this tree: empty, or with the entries of `original`. The caller links it in. */
  *createBlock(level: number, firstKey: Key, original?: TreeBlock): Task<TreeBlock> {
    const { ledger, store } = this;
    store.changes++;
    const address = yield* ledger.allocate(this, level, firstKey);
    this.item.bytesUsed += store.nodeSize;
    this.shape++;
    ledger.touch(this);
    return store.create({ address, generation: ledger.generation, level }, this.id, original);
  }

  /** A dirty copy that takes the place of `original`. The caller links it in. */
  *copyBlock(original: TreeBlock): Task<TreeBlock> {
    const copy = yield* this.createBlock(original.level, original.key(0), original);
    this.item.bytesUsed -= this.store.nodeSize;
    yield* this.ledger.replace(this, original);
    return copy;
  }

  /** Frees a dirty block that the caller has unlinked. */
  releaseBlock(block: TreeBlock): void {
    this.item.bytesUsed -= this.store.nodeSize;
    this.shape++;
    this.ledger.touch(this);
    this.ledger.release(this, block);
    this.store.forget(block);
  }
}
