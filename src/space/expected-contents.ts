import { getI64, viewOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import type { Range } from '../base/range-list.js';
import { ItemType } from '../format/constants.js';
import { ExtentField, ExtentFlag, isExtentItem } from '../format/extent-item.js';
import { Key } from '../format/key.js';
import type { Superblock } from '../format/superblock.js';
import { checksumMatches, Header } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import { Cursor } from '../tree/cursor.js';
import type { Tree } from '../tree/tree.js';
import { type Expectations, WrongGeneration } from '../volume/verifier.js';
import { checksumFault, readChecksums } from './checksum-tree.js';

/** What a sector holds. A tree block counts as such in each of its sectors. */
export const Content = { FREE: 0, DATA: 1, UNSUMMED_DATA: 2, TREE_BLOCK: 3 } as const;

function extentUnder(cursor: Cursor): Range {
  const start = cursor.objectId;
  return { start, end: start + (cursor.type === ItemType.EXTENT_ITEM ? cursor.offset : cursor.tree.store.nodeSize) };
}

/** Goes to the first extent that ends after `address`, and gives its range. */
export function* seekExtent(cursor: Cursor, address: number): Task<Range | undefined> {
  let more = yield* cursor.seekAtMost(Key.of(address, 0, 0));
  while (more && !isExtentItem(cursor.type)) more = cursor.stepBack() || (yield* cursor.previousLeaf());
  if (more && extentUnder(cursor).end > address) return extentUnder(cursor);
  more = yield* cursor.seekAtLeast(Key.of(address, 0, 0));
  while (more && !isExtentItem(cursor.type)) more = cursor.step() || (yield* cursor.nextLeaf());
  return more ? extentUnder(cursor) : undefined;
}

/** What the extent and checksum trees of a commit say that a range of addresses holds. */
export class ExpectedContents implements Expectations {
  private readonly contents: Uint8Array;
  private readonly sums: Uint8Array;
  private readonly generations = new Map<number, number>();

  private constructor(
    private readonly superblock: Superblock,
    readonly start: number,
    readonly end: number,
  ) {
    this.contents = new Uint8Array((end - start) / superblock.sectorSize);
    this.sums = new Uint8Array(this.contents.length * superblock.checksum.size);
  }

  static *load(extentTree: Tree, checksumTree: Tree, start: number, end: number): Task<ExpectedContents> {
    const expected = new ExpectedContents(extentTree.store.volume.superblock, start, end);
    const cursor = new Cursor(extentTree);
    let more = (yield* seekExtent(cursor, start)) !== undefined;
    for (; more && cursor.objectId < end; more = cursor.step() || (yield* cursor.nextLeaf())) {
      if (isExtentItem(cursor.type)) expected.note(cursor);
    }
    if (!expected.contents.includes(Content.DATA)) return expected;
    for (const gap of (yield* readChecksums(new Cursor(checksumTree), start, end, expected.sums)) ?? []) {
      for (let i = expected.sectorOf(gap.start), last = expected.sectorOf(gap.end); i < last; i++) {
        if (expected.contents[i] === Content.DATA) expected.contents[i] = Content.UNSUMMED_DATA;
      }
    }
    return expected;
  }

  /** One of `Content`. */
  contentAt(address: number): number {
    return this.contents[this.sectorOf(address)];
  }

  /** Whether a tree block starts here. */
  startsBlock(address: number): boolean {
    return this.generations.has(address);
  }

  /** The end of the run of sectors from `address` that hold the same kind of thing, or else `limit`. */
  runEnd(address: number, limit: number): number {
    const { contents } = this;
    const first = this.sectorOf(address);
    let next = first + 1;
    for (const last = this.sectorOf(limit); next < last && contents[next] === contents[first];) next++;
    return this.start + next * this.superblock.sectorSize;
  }

  knows(address: number): boolean {
    return this.contentAt(address) === Content.DATA || this.startsBlock(address);
  }

  /** `bytes` is one tree block, or sectors of data with checksums. Of anything else, nothing is known to be wrong. */
  faultOf(address: number, bytes: Uint8Array): BtrfsError | undefined {
    if (this.contentAt(address) === Content.DATA) return this.dataFault(address, bytes);
    const generation = this.generations.get(address);
    if (generation === undefined || bytes.length !== this.superblock.nodeSize) return undefined;
    const view = viewOf(bytes);
    if (!checksumMatches(bytes, this.superblock.checksum) || getI64(view, Header.ADDRESS) !== address) {
      return new BtrfsError('EIO', `the tree block at ${address} is damaged`);
    }
    const stored = getI64(view, Header.GENERATION);
    if (stored === generation) return undefined;
    return new WrongGeneration(`the tree block at ${address} has generation ${stored}, not ${generation}`);
  }

  private dataFault(address: number, bytes: Uint8Array): BtrfsError | undefined {
    const { superblock, sums } = this;
    return checksumFault(superblock, address, bytes, sums, this.sectorOf(address) * superblock.checksum.size);
  }

  private sectorOf(address: number): number {
    return (address - this.start) / this.superblock.sectorSize;
  }

  private note(cursor: Cursor): void {
    const { start, end } = extentUnder(cursor);
    const { view } = cursor.leaf;
    const isBlock = view.getUint8(cursor.dataAt + ExtentField.FLAGS) & ExtentFlag.TREE_BLOCK;
    if (isBlock) this.generations.set(start, getI64(view, cursor.dataAt + ExtentField.GENERATION));
    const first = this.sectorOf(Math.max(start, this.start));
    this.contents.fill(isBlock ? Content.TREE_BLOCK : Content.DATA, first, this.sectorOf(Math.min(end, this.end)));
  }
}
