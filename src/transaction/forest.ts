import { Breach, corrupt } from '../base/errors.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../format/constants.js';
import { CompatRo, hasCompatRo } from '../format/features.js';
import { FIRST_KEY, Key } from '../format/key.js';
import { decodeRootItem, encodeRootItem, newRootItem, type RootItem } from '../format/root-item.js';
import type { Superblock } from '../format/superblock.js';
import type { BlockPointer } from '../format/tree-block.js';
import type { SpaceTrees } from '../space/space-trees.js';
import { ready, type Task } from '../task/task.js';
import type { BlockStore } from '../tree/block-store.js';
import type { TreeBlock } from '../tree/block.js';
import { Cursor } from '../tree/cursor.js';
import { Editor } from '../tree/editor.js';
import { type BlockLedger, Tree } from '../tree/tree.js';

function rootKey(tree: Tree): Key {
  return Key.of(tree.id, ItemType.ROOT_ITEM, tree.keyOffset);
}

/** The trees of a volume: those of one commit, or with a ledger the live ones that grow from it. */
export class Forest {
  readonly root: Tree;
  readonly chunk: Tree;
  private readonly trees = new Map<number, Tree>();
  /** The top block that each tree's root item names. */
  private readonly savedTops = new WeakMap<Tree, BlockPointer>();

  constructor(
    readonly store: BlockStore,
    /** The commit that the trees start from. */
    readonly superblock: Superblock,
    private readonly ledger?: BlockLedger,
  ) {
    this.root = this.adopt(ObjectId.ROOT_TREE, newRootItem(ObjectId.ROOT_TREE, superblock.root, 0));
    this.chunk = this.adopt(ObjectId.CHUNK_TREE, newRootItem(ObjectId.CHUNK_TREE, superblock.chunkRoot, 0));
  }

  /** The tree with this id, also if it is a deleted subvolume that has not been dropped yet. */
  find(id: number): Task<Tree | undefined> {
    const tree = this.trees.get(id);
    return tree ? ready(tree) : this.load(id);
  }

  /** A tree that must exist. */
  tree(id: number): Task<Tree> {
    const tree = this.trees.get(id);
    return tree ? ready(tree) : this.loadExisting(id);
  }

  *spaceTrees(): Task<SpaceTrees> {
    const extent = yield* this.tree(ObjectId.EXTENT_TREE);
    const freeSpaceValid =
      hasCompatRo(this.superblock, CompatRo.FREE_SPACE_TREE) &&
      hasCompatRo(this.superblock, CompatRo.FREE_SPACE_TREE_VALID);
    return {
      chunk: this.chunk,
      device: yield* this.tree(ObjectId.DEV_TREE),
      extent,
      checksum: yield* this.tree(ObjectId.CSUM_TREE),
      blockGroups: hasCompatRo(this.superblock, CompatRo.BLOCK_GROUP_TREE)
        ? yield* this.tree(ObjectId.BLOCK_GROUP_TREE)
        : extent,
      freeSpace: freeSpaceValid ? yield* this.tree(ObjectId.FREE_SPACE_TREE) : undefined,
    };
  }

  /** Makes a tree: an empty one, or one whose top block has the entries of `original`. Its item is saved later. */
  *create(id: number, keyOffset = 0, original?: TreeBlock): Task<Tree> {
    if (original?.dirty) throw new Breach(`tree ${id} would share blocks that are still changed in place`);
    const tree = this.trees.get(id) ?? this.adopt(id, newRootItem(id, this.superblock.root, 0), keyOffset);
    tree.setTop(yield* tree.createBlock(original?.level ?? 0, original?.key(0) ?? FIRST_KEY, original));
    return tree;
  }

  /** Writes a tree's item to the root tree. The two trees that the superblock names have none. */
  *save(tree: Tree): Task<void> {
    if (tree === this.root || tree === this.chunk || this.trees.get(tree.id) !== tree) return;
    yield* new Editor(this.root).put(rootKey(tree), encodeRootItem(tree.item, this.store.nodeSize));
    this.savedTops.set(tree, tree.item.top);
  }

  /** The trees that have a root item, as far as they have been loaded or made. */
  listed(): Tree[] {
    return [...this.trees.values()].filter((tree) => tree !== this.root && tree !== this.chunk);
  }

  /** The top blocks that a commit leads to, of the trees that are in memory. Their root items must be up to date. */
  topsForCommit(): BlockPointer[] {
    const stale = this.listed().find((tree) => this.savedTops.get(tree) !== tree.item.top);
    if (stale) throw new Breach(`the root item of tree ${stale.id} does not name its top block`);
    return Array.from(this.trees.values(), ({ item }) => item.top);
  }

  /** Removes the item of a tree whose blocks have all been dropped. */
  *remove(tree: Tree): Task<void> {
    this.trees.delete(tree.id);
    yield* new Editor(this.root).delete(rootKey(tree));
  }

  private *loadExisting(id: number): Task<Tree> {
    const tree = yield* this.load(id);
    if (!tree) throw corrupt(`the root tree has no item for tree ${id}`);
    return tree;
  }

  private *load(id: number): Task<Tree | undefined> {
    const { salvagedTops } = this.superblock;
    if (salvagedTops) {
      const top = salvagedTops.get(id);
      return top && this.adopt(id, newRootItem(id, top, 0));
    }
    const cursor = new Cursor(this.root);
    const found = yield* cursor.seekAtMost(Key.of(id, ItemType.ROOT_ITEM, LAST_OFFSET));
    if (!found || !cursor.isOn(id, ItemType.ROOT_ITEM)) return undefined;
    const item = decodeRootItem(cursor.data);
    if (item.top.generation > (this.ledger?.generation ?? this.superblock.generation)) {
      throw corrupt(`tree ${id} is newer than the superblock`);
    }
    // Another reader may have loaded it meanwhile.
    return this.trees.get(id) ?? this.adopt(id, item, cursor.offset);
  }

  private adopt(id: number, item: RootItem, keyOffset = 0): Tree {
    const tree = new Tree(id, item, this.store, this.ledger, keyOffset);
    this.trees.set(id, tree);
    this.savedTops.set(tree, item.top);
    return tree;
  }
}
