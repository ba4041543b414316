import { badOption, requireKnownOptions } from '../../api/arguments/options.js';
import { copyOf } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { KiB, parseSize, type Size } from '../../base/size.js';
import { FIRST_KEY, Key, LAST_KEY } from '../../format/key.js';
import { maxItemSize } from '../../format/tree-block.js';
import type { Problem } from '../../jobs/check/findings.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import { draw } from '../picture/draw.js';
import type { PictureOptions } from '../picture/layout.js';
import { outline } from '../picture/outline.js';
import { checkForest } from './check.js';
import { ScratchForest } from './scratch-forest.js';

/** A node must have room for eight children, since a split may move as few as an eighth of them. */
const LEAST_NODE_SIZE = 512;

/** How to make a {@link ScratchTree}. @public */
export interface ScratchTreeOptions {
  /** A power of two from 512 bytes to 64 KiB; 4 KiB by default. With 512, two thousand items make four levels or more. */
  nodeSize?: Size;
}

/** What a {@link ScratchTree} is made of. @public */
export interface TreeShape {
  /** Its levels: 1 for a single leaf. */
  height: number;
  /** Its nodes and leaves. */
  blocks: number;
  /** Those of its blocks that another tree also leads to. */
  sharedBlocks: number;
  /** Those of its blocks that hold items. */
  leaves: number;
  /** Its keys. */
  items: number;
  /** The share of the room in its leaves that is used, from 0 to 1. */
  fill: number;
}

function isHalf(value: number): boolean {
  return value === (value | 0) || value === value >>> 0;
}

/** The engine compares halves as signed numbers, and a caller may well write 0xffffffff. */
function checkedKey(key: Key): Key {
  if (!(key instanceof Key)) throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'a key must be a Key of btrfs-ts/internals');
  const { objectIdHigh, objectIdLow, type, offsetHigh, offsetLow } = key;
  if (type !== (type & 0xff)) throw badOption("a key's type", 'a whole number from 0 to 255', type);
  if (!(isHalf(objectIdHigh) && isHalf(objectIdLow) && isHalf(offsetHigh) && isHalf(offsetLow))) {
    throw new BtrfsError('EINVAL', "the halves of a key's object id and offset must be whole numbers of 32 bits");
  }
  return new Key(objectIdHigh | 0, objectIdLow | 0, type, offsetHigh | 0, offsetLow | 0);
}

/**
 * The engine's own copy-on-write B-tree as a sorted map in memory, with any values under any keys. It runs on the
 * engine's editor, allocator and delayed refs, and every call is synchronous.
 * @public
 */
export class ScratchTree {
  /** Names it in problems and pictures. The first tree is 256, and its snapshots count on from there. */
  readonly id: number;
  /** The most bytes that a value can have: the node size, less 126. */
  readonly maxValueSize: number;
  readonly #forest: ScratchForest;
  readonly #tree: Tree;

  private constructor(forest: ScratchForest, tree: Tree) {
    this.#forest = forest;
    this.#tree = tree;
    this.id = tree.id;
    this.maxValueSize = maxItemSize(forest.store.nodeSize);
  }

  /** An empty tree. It needs no closing. */
  static create(options: ScratchTreeOptions = {}): ScratchTree {
    requireKnownOptions(options, ['nodeSize']);
    const nodeSize = parseSize(options.nodeSize ?? 4 * KiB, 'nodeSize');
    if (nodeSize < LEAST_NODE_SIZE || nodeSize > 64 * KiB || (nodeSize & (nodeSize - 1)) !== 0) {
      throw badOption('nodeSize', `a power of two from ${LEAST_NODE_SIZE} to 64K`, options.nodeSize);
    }
    const forest = ScratchForest.create(nodeSize);
    const [tree] = forest.trees;
    return new ScratchTree(forest, tree);
  }

  /** Stores a copy of `value`. One of more than `maxValueSize` bytes is `EOVERFLOW`, and changes nothing. */
  set(key: Key, value: Uint8Array): void {
    const tree = this.#live();
    // A test runner's sandbox may have a Uint8Array of its own.
    if (!ArrayBuffer.isView(value) || value[Symbol.toStringTag] !== 'Uint8Array') {
      throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'a value must be a Uint8Array');
    }
    if (value.length > this.maxValueSize) {
      const limit = `with a nodeSize of ${tree.store.nodeSize}, the most is ${this.maxValueSize}`;
      throw new BtrfsError('EOVERFLOW', `a value of ${value.length} bytes is too large to fit in a leaf: ${limit}`);
    }
    this.#forest.change(new Editor(tree).put(checkedKey(key), value));
  }

  /** A copy of the value under `key`, if there is one. */
  get(key: Key): Uint8Array | undefined {
    const cursor = new Cursor(this.#live());
    return this.#forest.read(cursor.seek(checkedKey(key))) ? copyOf(cursor.data) : undefined;
  }

  /** Removes `key`. Tells whether it was there. */
  delete(key: Key): boolean {
    return this.#forest.change(this.#forest.remove(this.#live(), checkedKey(key)));
  }

  /**
   * The keys from `from` to `to`, both included, in order and with copies of their values. The tree may change
   * meanwhile: each step gives the least key that then follows the one before.
   */
  entries(range: { from?: Key; to?: Key } = {}): IterableIterator<[Key, Uint8Array]> {
    this.#live();
    requireKnownOptions(range, ['from', 'to']);
    return this.#walk(checkedKey(range.from ?? FIRST_KEY), checkedKey(range.to ?? LAST_KEY));
  }

  /** A tree with the same contents, which shares every block with this one until either changes. */
  snapshot(): ScratchTree {
    return new ScratchTree(this.#forest, this.#forest.change(this.#forest.snapshot(this.#live())));
  }

  /** Frees the blocks that no other tree holds. Its snapshots live on, and any later call of this tree is `EBADF`. */
  drop(): void {
    this.#forest.change(this.#forest.drop(this.#live()));
  }

  /** Ends the transaction of this tree and its snapshots: runs the delayed refs, seals the blocks, and frees space. */
  commit(): void {
    this.#live();
    this.#forest.change(this.#forest.commit());
  }

  /** Counts its blocks. */
  shape(): TreeShape {
    const trees = [...new Set([this.#live(), ...this.#forest.trees])];
    const levels = this.#forest.read(outline(trees)).map((level) => level.filter(({ holders }) => holders & 1n));
    const blocks = levels.flat();
    const [leaves] = levels;
    return {
      height: this.#tree.item.top.level + 1,
      blocks: blocks.length,
      sharedBlocks: blocks.filter(({ holders }) => holders !== 1n).length,
      leaves: leaves.length,
      items: leaves.reduce((sum, { count }) => sum + count, 0),
      fill: leaves.reduce((sum, { fill }) => sum + fill, 0) / leaves.length,
    };
  }

  /**
   * What is wrong with this tree and all that are related to it by snapshots: order, bounds, fill, parent keys and
   * reference counts. It runs the delayed refs, and does not commit.
   */
  check(): Problem[] {
    this.#live();
    return checkForest(this.#forest);
  }

  /** A picture of this tree and all that are related to it by snapshots, as SVG or for Graphviz. */
  draw(options: PictureOptions = {}): string {
    this.#live();
    return this.#forest.read(draw([...this.#forest.trees], options));
  }

  #live(): Tree {
    if (!this.#forest.trees.has(this.#tree)) throw new BtrfsError('EBADF', `tree ${this.id} has been dropped`);
    return this.#tree;
  }

  *#walk(from: Key, to: Key): IterableIterator<[Key, Uint8Array]> {
    const forest = this.#forest;
    const cursor = new Cursor(this.#live());
    let more = forest.read(cursor.seekAtLeast(from));
    while (more && cursor.leaf.compare(cursor.slot, to) <= 0) {
      const { key } = cursor;
      const { changes } = forest.store;
      yield [key, copyOf(cursor.data)];
      this.#live();
      const isOnKey = changes === forest.store.changes || forest.read(cursor.seek(key));
      if (isOnKey) cursor.step();
      more = cursor.slot < cursor.leaf.count || forest.read(cursor.nextLeaf());
    }
  }
}
