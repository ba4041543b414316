import { RangeSet } from '../../base/range-set.js';
import { type FreeSpaceInfo, readFreeSpaceInfo } from '../../format/block-group-item.js';
import type { Chunk } from '../../format/chunk.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import type { CheckContext } from './context.js';
import { walkItems } from './walker.js';

/** What the free-space tree says of one block group. */
class ListedGroup {
  info?: FreeSpaceInfo;
  private readonly free = new RangeSet();
  private extents = 0;
  private bitmapBytes = 0;
  private end: number;

  constructor(
    private readonly context: CheckContext,
    readonly chunk: Chunk,
  ) {
    this.end = chunk.start;
  }

  visit(leaf: TreeBlock, slot: number): void {
    const { chunk } = this;
    const start = leaf.objectId(slot);
    const end = start + leaf.offset(slot);
    const type = leaf.type(slot);
    if (type === ItemType.FREE_SPACE_INFO) {
      if (start === chunk.start && end === chunk.end) this.info = readFreeSpaceInfo(leaf.view, leaf.dataAt(slot));
      else this.report(`has an info item for the wrong range, at ${start}`);
      return;
    }
    if (start < this.end || end <= start || end > chunk.end) return this.report(`has a misplaced item at ${start}`);
    this.end = end;
    if (type === ItemType.FREE_SPACE_BITMAP) return this.addBitmap(leaf.data(slot), start, end);
    if (type !== ItemType.FREE_SPACE_EXTENT) return this.report(`has an item of type ${type} at ${start}`);
    this.extents++;
    this.free.add(start, end);
  }

  finish(): void {
    const { context, chunk, info, free } = this;
    if (context.incomplete.has(ObjectId.FREE_SPACE_TREE)) return;
    if (!info) return this.report('has no info item');
    const length = chunk.end - chunk.start;
    if (info.bitmaps ? this.extents > 0 || this.bitmapBytes !== length : this.bitmapBytes > 0) {
      this.report(`is not all ${info.bitmaps ? 'bitmaps' : 'extents'}, as its info item says`);
    }
    const runs = info.bitmaps ? free.ranges().length : this.extents;
    if (runs !== info.runs) this.report(`counts ${info.runs} free runs, but lists ${runs}`);
    for (const used of [context.usedByData, context.usedByTrees]) {
      for (const { start, end } of used.ranges(chunk.start, chunk.end)) {
        for (const both of free.ranges(start, end)) this.report(`lists ${both.start} to ${both.end}, which is in use`);
        free.add(start, end);
      }
    }
    if (context.incomplete.has(ObjectId.EXTENT_TREE)) return;
    for (const { start, end } of free.gaps(chunk.start, chunk.end)) this.report(`omits ${start} to ${end}`);
  }

  private addBitmap(bitmap: Uint8Array, start: number, end: number): void {
    const { sectorSize } = this.context.superblock;
    this.bitmapBytes += end - start;
    let runStart = start;
    for (let bit = 0, address = start; address < end; bit++, address += sectorSize) {
      if (bitmap[bit >> 3] & (1 << (bit & 7))) continue;
      this.free.add(runStart, address);
      runStart = address + sectorSize;
    }
    this.free.add(runStart, end);
  }

  private report(fault: string): void {
    const address = this.chunk.start;
    this.context.findings.report('free-space', { address }, `the free space of the block group at ${address} ${fault}`);
  }
}

/** Checks that the free-space tree lists exactly what the extents leave, one block group at a time. */
export function* checkFreeSpace(context: CheckContext, tree: Tree): Task<void> {
  const { chunks } = context.store.volume;
  const unlisted = new Set(chunks.all);
  let group: ListedGroup | undefined;
  yield* walkItems(context, tree, (leaf, slot) => {
    const chunk = chunks.find(leaf.objectId(slot));
    // `mkfs.btrfs` leaves the items of block groups that it has removed.
    if (!chunk) return;
    if (chunk !== group?.chunk) {
      group?.finish();
      group = new ListedGroup(context, chunk);
      unlisted.delete(chunk);
    }
    group.visit(leaf, slot);
  });
  group?.finish();
  for (const chunk of unlisted) new ListedGroup(context, chunk).finish();
}
