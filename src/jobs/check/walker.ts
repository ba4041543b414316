import { AbortError, BtrfsError, corrupt, ignore } from '../../base/errors.js';
import { ChunkType } from '../../format/chunk.js';
import { isShareableTree, ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import { FIRST_KEY, type Key } from '../../format/key.js';
import { type BlockPointer, Header, HeaderFlag, MIXED_BACKREF_REVISION } from '../../format/tree-block.js';
import { DONE, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import { findBlockFault } from '../../tree/validate-block.js';
import type { ProblemKind } from './findings.js';
import { checkItems } from './item-rules.js';
import type { CheckContext } from './context.js';

/** Folds a tree into a summary from the leaves up, so that the summary of a shared subtree can be used again. */
export interface TreeFold<Summary> {
  leaf(leaf: TreeBlock, tree: number): Task<Summary>;
  node(children: Summary[], tree: number): Summary;
  /** Stands for a damaged subtree, whose keys lie from `first` to before `limit`. */
  damaged(first: Key, limit: Key | undefined): Summary;
}

/** What is kept of a shared subtree until its last holder has been seen. */
interface SeenSubtree<Summary> {
  readonly summary: Summary;
  readonly first: Key;
  readonly last: Key;
  readonly relocated: boolean;
  holdersLeft: number;
}

/** Reads and validates every block of the trees that it is given, once, and counts the references that they hold. */
export class Walker<Summary> {
  private readonly seen = new Map<number, SeenSubtree<Summary>>();
  private tree!: Tree;
  private lastKey = FIRST_KEY;

  constructor(
    private readonly context: CheckContext,
    private readonly fold: TreeFold<Summary>,
  ) {}

  /** Trees that share blocks must come in the order of their ids, which brings a block's owner first. */
  *walk(tree: Tree): Task<Summary> {
    this.tree = tree;
    const { top, refs, dropLevel } = tree.item;
    // The top block of a relocation tree names itself as its holder.
    const ownHolder = tree.id === ObjectId.TREE_RELOC;
    if (this.counted) this.context.recount.heldBlock(top, ownHolder, ownHolder ? top.address : tree.id);
    const halfDropped = refs === 0 && dropLevel > 0;
    return yield* this.enter(() => tree.top(), top.address, FIRST_KEY, undefined, halfDropped);
  }

  /** The extent tree does not list the fsync log. */
  private get counted(): boolean {
    return this.tree.id !== ObjectId.TREE_LOG;
  }

  private *enter(
    read: () => Task<TreeBlock>,
    address: number,
    first: Key,
    limit: Key | undefined,
    halfDropped: boolean,
  ): Task<Summary> {
    const { context, fold, tree } = this;
    try {
      const block = yield* read();
      yield* context.pace();
      context.advance(block.bytes.length);
      const fault = block.dirty ? findBlockFault(block, context.superblock) : undefined;
      if (fault !== undefined) throw corrupt(`the tree block at ${address} ${fault}`);
      const last = (this.lastKey = block.count > 0 ? block.key(block.count - 1) : first);
      // Going on in such a block could reach the same blocks over and over.
      if (limit && last.compare(limit) >= 0) return this.outOfOrder(address, first, last, limit);
      const shared = context.fullBackrefs.has(address);
      if (!shared) this.checkOwner(block);
      this.checkPlace(block);
      if (this.counted) this.checkBackrefStyle(block, shared);
      if (block.level === 0 && !block.isOpaque) {
        checkItems(context, block, tree.id);
        if (this.counted) context.recount.heldData(block, shared);
      }
      const summary =
        block.level > 0 ? yield* this.node(block, shared, limit, halfDropped) : yield* fold.leaf(block, tree.id);
      const holders = context.sharedBlocks.get(address);
      if (holders !== undefined && !halfDropped) {
        const relocated = (block.bytes[Header.FLAGS] & HeaderFlag.RELOC) !== 0;
        this.seen.set(address, { summary, first, last: this.lastKey, relocated, holdersLeft: holders - 1 });
        if (!relocated) this.checkSharedAge(block);
      }
      return summary;
    } catch (error) {
      if (!(error instanceof BtrfsError) || error instanceof AbortError) throw error;
      const named = error.reason.includes(`block at ${address}`);
      return this.skip('block', address, first, limit, (named ? '' : `the tree block at ${address}: `) + error.reason);
    }
  }

  private *node(node: TreeBlock, shared: boolean, limit: Key | undefined, halfDropped: boolean): Task<Summary> {
    const { store, recount } = this.context;
    const { dropLevel, dropProgress } = this.tree.item;
    let start = 0;
    if (halfDropped) {
      const found = node.search(dropProgress);
      start = found >= 0 ? found : node.level > dropLevel ? Math.max(~found - 1, 0) : ~found;
    }
    const children: Summary[] = [];
    const unseen = (slot: number): boolean => !this.seen.has(node.childAddress(slot));
    for (let slot = start, refillAt = start; slot < node.count; slot++) {
      if (slot >= refillAt) refillAt = store.fetcher.fetchChildren(node, slot, unseen);
      const child = {
        address: node.childAddress(slot),
        generation: node.childGeneration(slot),
        level: node.level - 1,
      };
      if (this.counted) recount.heldBlock(child, shared, shared ? node.address : node.owner);
      const first = node.key(slot);
      const next = slot + 1 < node.count ? node.key(slot + 1) : limit;
      const seen = this.seen.get(child.address);
      const partly = halfDropped && slot === start && node.level > dropLevel;
      if (seen) children.push(this.revisit(seen, child, first, next));
      else children.push(yield* this.enter(() => store.child(node, slot), child.address, first, next, partly));
    }
    return this.fold.node(children, this.tree.id);
  }

  private revisit(seen: SeenSubtree<Summary>, block: BlockPointer, first: Key, limit: Key | undefined): Summary {
    const { address } = block;
    if (--seen.holdersLeft === 0) this.seen.delete(address);
    if (seen.first.compare(first) !== 0) {
      const fault = `the tree block at ${address} does not start with the key that its parent gives`;
      return this.skip('block', address, first, limit, fault);
    }
    if (limit && seen.last.compare(limit) >= 0) return this.outOfOrder(address, first, seen.last, limit);
    if (!seen.relocated) this.checkSharedAge(block);
    this.lastKey = seen.last;
    return seen.summary;
  }

  /** System chunks hold the chunk tree and nothing else. The fsync log lies in space that the last commit leaves free. */
  private checkPlace({ address, bytes }: TreeBlock): void {
    const { store, usedByTrees, usedByData } = this.context;
    const wanted = this.tree.id === ObjectId.CHUNK_TREE ? ChunkType.SYSTEM : ChunkType.METADATA;
    if (!((store.volume.chunks.find(address)?.type ?? 0) & wanted)) {
      this.report('extent', address, `the tree block at ${address} lies in a block group of the wrong type`);
    }
    if (this.counted || ![usedByTrees, usedByData].some((used) => used.overlaps(address, address + bytes.length)))
      return;
    this.report('extent', address, `the fsync log has a block at ${address}, which is in other use`);
  }

  /** Relocation makes blocks with full backrefs, as Linux 2.6.30 did. Others get them only after a snapshot. */
  private checkBackrefStyle({ address, bytes, generation, owner }: TreeBlock, full: boolean): void {
    const { context, tree } = this;
    const isOld = bytes[Header.BACKREF_REVISION] < MIXED_BACKREF_REVISION;
    const needsFull = isOld || (bytes[Header.FLAGS] & HeaderFlag.RELOC) !== 0;
    if (full === needsFull || context.incomplete.has(ObjectId.EXTENT_TREE)) return;
    if (needsFull) {
      if (!(context.superblock.incompat & Incompat.MIXED_BACKREF)) return;
      this.report(
        'reference',
        address,
        `the tree block at ${address} lacks the full backrefs that its header asks for`,
      );
    } else if (owner === tree.id && tree.id !== ObjectId.TREE_RELOC && generation > tree.item.lastSnapshot) {
      this.report('reference', address, `the tree block at ${address} has full backrefs, but was never shared`);
    }
  }

  /** Backrefs that name a tree are resolved by searching it, so that tree must still have the block. */
  private checkOwner({ address, owner }: TreeBlock): void {
    const { context, tree } = this;
    if (owner === tree.id || context.relocating || context.incomplete.size > 0) return;
    this.report('reference', address, `the tree block at ${address} has left tree ${owner} without full backrefs`);
  }

  /** A writer takes a block newer than the last snapshot for its own, and would free it. */
  private checkSharedAge({ address, generation }: BlockPointer): void {
    const { id, item } = this.tree;
    if (generation <= item.lastSnapshot || this.context.relocating || !isShareableTree(id)) return;
    this.report('root', address, `the shared tree block at ${address} is newer than the tree's last snapshot`);
  }

  private outOfOrder(address: number, first: Key, last: Key, limit: Key): Summary {
    const fault = `the tree block at ${address} reaches key ${last.toString()}, but the next starts at ${limit.toString()}`;
    return this.skip('key-order', address, first, limit, fault);
  }

  private skip(kind: ProblemKind, address: number, first: Key, limit: Key | undefined, fault: string): Summary {
    this.context.incomplete.add(this.tree.id);
    this.report(kind, address, fault);
    return this.fold.damaged(first, limit);
  }

  private report(kind: ProblemKind, address: number, fault: string): void {
    this.context.findings.report(kind, { tree: this.tree.id, address }, `in tree ${this.tree.id}, ${fault}`);
  }
}

/** Walks a tree that shares no blocks, and calls `visit` for each leaf that can be read. */
export function walkLeaves(context: CheckContext, tree: Tree, visit: (leaf: TreeBlock) => Task<void>): Task<void> {
  return new Walker(context, { leaf: visit, node: ignore, damaged: ignore }).walk(tree);
}

/** The same, with a call for each item. */
export function walkItems(
  context: CheckContext,
  tree: Tree,
  visit: (leaf: TreeBlock, slot: number) => void,
): Task<void> {
  return walkLeaves(context, tree, (leaf) => {
    for (let slot = 0; slot < leaf.count; slot++) visit(leaf, slot);
    return DONE;
  });
}
