import { getI64 } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { isShareableTree, ItemType, ObjectId } from '../../format/constants.js';
import type { Backref } from '../../format/extent-item.js';
import { FileExtentField } from '../../format/file-extent.js';
import { tally } from '../../task/scheduler.js';
import { ready, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { dataAddressAt } from '../data-address.js';
import { DATA_LEVEL } from '../delayed-refs.js';
import { ExtentReader, type ExtentRecord } from './extent-reader.js';
import { CountedItems } from './file-items.js';
import type { BackrefSource } from './source.js';

/** One file extent item that points to a data extent. Every tree that has its leaf sees it. */
export interface FileReference {
  /** The trees that have the leaf, by rising id. */
  readonly roots: readonly number[];
  readonly inode: number;
  /** Where the item starts in the file. */
  readonly offset: number;
  /** Where it starts in the extent, once that is decompressed. */
  readonly extentOffset: number;
  readonly length: number;
  readonly compressed: boolean;
}

type AddItem = (leaf: TreeBlock, slot: number, roots: readonly number[]) => void;

const FACT_WEIGHT = 8;

function referenceAt(leaf: TreeBlock, slot: number, roots: readonly number[]): FileReference {
  const at = leaf.dataAt(slot);
  return {
    roots,
    inode: leaf.objectId(slot),
    offset: leaf.offset(slot),
    extentOffset: getI64(leaf.view, at + FileExtentField.OFFSET),
    length: getI64(leaf.view, at + FileExtentField.LENGTH),
    compressed: leaf.bytes[at + FileExtentField.COMPRESSION] !== 0,
  };
}

/** Every byte of a compressed extent serves every reference to it. */
function covers({ compressed, extentOffset, length }: FileReference, position: number | undefined): boolean {
  return position === undefined || compressed || (position >= extentOffset && position < extentOffset + length);
}

function union(lists: readonly (readonly number[])[]): readonly number[] {
  if (lists.every((list) => list === lists[0])) return lists[0] ?? [];
  const ids = new Set<number>();
  for (const list of lists) for (const id of list) ids.add(id);
  return [...ids].sort((first, second) => first - second);
}

/**
 * Finds who owns an extent, by following its backrefs up to the tops of trees. Owners include deleted subvolumes, for
 * what has not been dropped yet, and the trees of a relocation. It serves one call at a time, during which no tree may
 * change; between calls they may.
 */
export class BackrefWalker {
  readonly extents: ExtentReader;

  constructor(
    private readonly source: BackrefSource,
    extentTree: Tree,
  ) {
    this.extents = new ExtentReader(extentTree, source.space);
  }

  static *of(source: BackrefSource): Task<BackrefWalker> {
    const tree = yield* source.extentTree();
    return new BackrefWalker(source, tree);
  }

  /** The trees that reach a tree block or any part of a data extent, by rising id. The list must not be changed. */
  *roots(extent: ExtentRecord): Task<readonly number[]> {
    if (extent.level !== DATA_LEVEL)
      return this.source.learned.roots.get(extent.address) ?? (yield* this.climb(extent));
    const lists: (readonly number[])[] = [];
    tally('backrefsFollowed', extent.refs.length);
    for (const ref of extent.refs) {
      if (ref.type === ItemType.SHARED_DATA_REF) lists.push(yield* this.blockRoots(ref.holder, 0));
      else {
        const tree = yield* this.source.trees.tree(ref.holder);
        // A leaf is no older than the extents that it points to.
        if (extent.generation > tree.item.lastSnapshot) lists.push([tree.id]);
        else {
          const items = new CountedItems(new Cursor(tree), extent, ref);
          for (let last; yield* items.next(); last = items.cursor.leaf) {
            if (items.cursor.leaf !== last) lists.push(yield* this.leafRoots(items.cursor));
          }
        }
      }
    }
    return union(lists);
  }

  /** The items that point to a data extent, each once: all, or those that use the byte at `position` within it. */
  *references(extent: ExtentRecord, position?: number): Task<FileReference[]> {
    const found: FileReference[] = [];
    const add: AddItem = (leaf, slot, roots) => {
      const reference = referenceAt(leaf, slot, roots);
      if (covers(reference, position)) found.push(reference);
    };
    tally('backrefsFollowed', extent.refs.length);
    for (const ref of extent.refs) {
      if (ref.type === ItemType.SHARED_DATA_REF) yield* this.addItemsOfLeaf(extent, ref, add);
      else {
        const cursor = new Cursor(yield* this.source.trees.tree(ref.holder));
        const items = new CountedItems(cursor, extent, ref, position);
        while (!items.exhausted && (yield* items.next())) add(cursor.leaf, cursor.slot, yield* this.leafRoots(cursor));
      }
    }
    return found;
  }

  /** The trees that reach the block of this address and level, which must be in use. */
  blockRoots(address: number, level: number): Task<readonly number[]> {
    const known = this.source.learned.roots.get(address);
    return known ? ready(known) : this.climbFrom(address, level);
  }

  /** Reads a tree block that is known only from the extent tree. */
  *block(record: ExtentRecord): Task<TreeBlock> {
    const [{ type, holder }] = record.refs;
    return yield* this.source.trees.store.block(record, type === ItemType.TREE_BLOCK_REF ? holder : ObjectId.FS_TREE);
  }

  private *addItemsOfLeaf(extent: ExtentRecord, ref: Backref, add: AddItem): Task<void> {
    const record = yield* this.requireBlock(ref.holder, 0);
    const leaf = yield* this.block(record);
    const roots = yield* this.roots(record);
    for (let slot = 0, left = ref.count; slot < leaf.count && left > 0; slot++) {
      if (dataAddressAt(leaf, slot) !== extent.address) continue;
      add(leaf, slot, roots);
      left--;
    }
  }

  /** For a leaf whose references name the cursor's tree. */
  private leafRoots({ tree, leaf }: Cursor): Task<readonly number[]> {
    const alone = leaf.generation > tree.item.lastSnapshot || !isShareableTree(tree.id);
    return alone ? ready([tree.id]) : this.blockRoots(leaf.address, 0);
  }

  /** Levels rise with each step, so the walk ends whatever the backrefs say. */
  private *climb(block: ExtentRecord): Task<readonly number[]> {
    const lists: (readonly number[])[] = [];
    tally('backrefsFollowed', block.refs.length);
    for (const ref of block.refs) {
      if (ref.type === ItemType.TREE_BLOCK_REF) lists.push(yield* this.rootsThrough(ref, block));
      // The top block of a relocation tree names itself as its parent.
      else if (ref.holder === block.address) lists.push([ObjectId.TREE_RELOC]);
      else lists.push(yield* this.blockRoots(ref.holder, block.level + 1));
    }
    const roots = union(lists);
    return this.source.learned.roots.set(block.address, roots, FACT_WEIGHT + (roots === lists[0] ? 0 : roots.length));
  }

  /** The trees that have the parent of `block` in the tree that `ref` names. */
  private *rootsThrough(ref: Backref, block: ExtentRecord): Task<readonly number[]> {
    if (!isShareableTree(ref.holder) || ref.holder === ObjectId.TREE_RELOC) return [ref.holder];
    const tree = yield* this.source.trees.tree(ref.holder);
    const level = block.level + 1;
    // A top block is never shared, and neither is the parent of a block that is newer than the last snapshot.
    if (tree.item.top.level <= level || block.generation > tree.item.lastSnapshot) return [tree.id];
    const cursor = new Cursor(tree);
    yield* cursor.seekLevel((yield* this.block(block)).key(0), level);
    const parent = cursor.blocks[level];
    if (parent.childAddress(cursor.slots[level]) !== block.address) {
      throw corrupt(`tree ${tree.id} does not have the block at ${block.address}, whose backref names it`);
    }
    return parent.generation > tree.item.lastSnapshot ? [tree.id] : yield* this.blockRoots(parent.address, level);
  }

  private *climbFrom(address: number, level: number): Task<readonly number[]> {
    return yield* this.climb(yield* this.requireBlock(address, level));
  }

  private *requireBlock(address: number, level: number): Task<ExtentRecord> {
    const block = yield* this.extents.at(address);
    if (block?.level !== level) throw corrupt(`the extent tree has no block of level ${level} at ${address}`);
    return block;
  }
}
