import { corrupt } from '../base/errors.js';
import type { Range } from '../base/range-list.js';
import { RangeSet } from '../base/range-set.js';
import { alignDown } from '../base/size.js';
import {
  BITMAP_BYTES,
  encodeFreeSpaceInfo,
  type FreeSpaceInfo,
  freeSpaceInfoKey,
  readFreeSpaceInfo,
} from '../format/block-group-item.js';
import type { Chunk } from '../format/chunk.js';
import { ItemType, LAST_OFFSET, LAST_TYPE } from '../format/constants.js';
import { Key } from '../format/key.js';
import { ITEM_ENTRY_SIZE } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import { type Cursor, scan } from '../tree/cursor.js';
import { Editor } from '../tree/editor.js';
import type { Tree } from '../tree/tree.js';

/** Bitmaps turn back into extents only this far below the count that made them bitmaps. */
const CONVERSION_GAP = 100;

function extentKey({ start, end }: Range): Key {
  return Key.of(start, ItemType.FREE_SPACE_EXTENT, end - start);
}

/** What the free-space tree says of one block group. */
export class GroupFreeSpace {
  private readonly editor: Editor;
  private readonly sectorSize: number;
  private readonly bitmapSpan: number;

  constructor(
    private readonly tree: Tree,
    private readonly chunk: Chunk,
  ) {
    this.editor = new Editor(tree);
    this.sectorSize = tree.store.volume.superblock.sectorSize;
    this.bitmapSpan = BITMAP_BYTES * 8 * this.sectorSize;
  }

  /** The free ranges, in whichever form they are stored. */
  *read(): Task<RangeSet> {
    const { chunk, sectorSize } = this;
    yield* this.readInfo();
    const free = new RangeSet();
    const first = Key.of(chunk.start, ItemType.FREE_SPACE_EXTENT, 0);
    yield* scan(this.tree, first, Key.of(chunk.end - 1, LAST_TYPE, LAST_OFFSET), (leaf, slot) => {
      const start = leaf.objectId(slot);
      const end = start + leaf.offset(slot);
      if (end <= start || end > chunk.end || start % sectorSize || end % sectorSize) throw this.mismatch();
      if (leaf.type(slot) === ItemType.FREE_SPACE_EXTENT) return free.add(start, end);
      if (leaf.type(slot) !== ItemType.FREE_SPACE_BITMAP) return;
      const at = leaf.dataAt(slot);
      for (let bit = 0, address = start; address < end; bit++, address += sectorSize) {
        if (leaf.bytes[at + (bit >> 3)] & (1 << (bit & 7))) free.add(address, address + sectorSize);
      }
    });
    return free;
  }

  /** Removes every item, also any that `mkfs.btrfs` left behind for a group that was here before. */
  erase(): Task<void> {
    return this.editor.deleteRange(Key.of(this.chunk.start, 0, 0), Key.of(this.chunk.end - 1, LAST_TYPE, LAST_OFFSET));
  }

  /** Replaces every item. */
  *write(free: readonly Range[], bitmaps = false): Task<void> {
    const { chunk, editor } = this;
    yield* this.erase();
    if (bitmaps) {
      for (let start = chunk.start; start < chunk.end; start += this.bitmapSpan) {
        const length = Math.min(this.bitmapSpan, chunk.end - start);
        yield* editor.insert(
          Key.of(start, ItemType.FREE_SPACE_BITMAP, length),
          Math.ceil(length / this.sectorSize / 8),
        );
      }
      for (const range of free) yield* this.flipBits(range, true);
    } else for (const range of free) yield* editor.insert(extentKey(range), 0);
    yield* editor.put(freeSpaceInfoKey(chunk), encodeFreeSpaceInfo({ runs: free.length, bitmaps }));
  }

  /** Records changes, and turns to the other form if that has become the smaller one. */
  *update(becameUsed: readonly Range[], becameFree: readonly Range[]): Task<void> {
    const info = yield* this.readInfo();
    for (const range of becameUsed) info.runs += info.bitmaps ? yield* this.mark(range, false) : yield* this.cut(range);
    for (const range of becameFree) info.runs += info.bitmaps ? yield* this.mark(range, true) : yield* this.join(range);
    const bitmapCount = Math.ceil((this.chunk.end - this.chunk.start) / this.bitmapSpan);
    const breakEven = (bitmapCount * (BITMAP_BYTES + ITEM_ENTRY_SIZE)) / ITEM_ENTRY_SIZE;
    if (info.bitmaps ? info.runs < breakEven - CONVERSION_GAP : info.runs > breakEven) {
      yield* this.write((yield* this.read()).ranges(), !info.bitmaps);
    } else yield* this.editor.put(freeSpaceInfoKey(this.chunk), encodeFreeSpaceInfo(info));
  }

  private *readInfo(): Task<FreeSpaceInfo> {
    if (!(yield* this.editor.seek(freeSpaceInfoKey(this.chunk)))) throw this.mismatch();
    return readFreeSpaceInfo(this.editor.leaf.view, this.editor.dataAt);
  }

  /** Goes to the item of the given type that covers `address`, and gives its range. */
  private *itemAt(address: number, type: number): Task<Range | undefined> {
    const cursor: Cursor = this.editor;
    if (address < this.chunk.start || address >= this.chunk.end) return undefined;
    if (!(yield* cursor.seekAtMost(Key.of(address, LAST_TYPE, LAST_OFFSET))) || cursor.type !== type) return undefined;
    const range = { start: cursor.objectId, end: cursor.objectId + cursor.offset };
    return address < range.end ? range : undefined;
  }

  /** Takes a range out of a free extent. Like `join` and `mark`, it returns the change in the number of runs. */
  private *cut({ start, end }: Range): Task<number> {
    const { editor } = this;
    const free = yield* this.itemAt(start, ItemType.FREE_SPACE_EXTENT);
    if (!free || free.end < end) throw this.mismatch();
    const rest = [
      { start: free.start, end: start },
      { start: end, end: free.end },
    ].filter((range) => range.start < range.end);
    if (rest.length === 0) yield* editor.remove();
    else {
      yield* editor.modify();
      editor.rekey(extentKey(rest[0]));
      if (rest.length === 2) yield* editor.insert(extentKey(rest[1]), 0);
    }
    return rest.length - 1;
  }

  private *join({ start, end }: Range): Task<number> {
    const { editor } = this;
    const after = yield* this.itemAt(end, ItemType.FREE_SPACE_EXTENT);
    if (after) yield* editor.remove();
    const before = yield* this.itemAt(start - 1, ItemType.FREE_SPACE_EXTENT);
    if ((after && after.start !== end) || (before && before.end !== start)) throw this.mismatch();
    const key = extentKey({ start: before?.start ?? start, end: after?.end ?? end });
    if (before) {
      yield* editor.modify();
      editor.rekey(key);
    } else yield* editor.insert(key, 0);
    return 1 - (before ? 1 : 0) - (after ? 1 : 0);
  }

  private *mark(range: Range, free: boolean): Task<number> {
    const freeNeighbours = (yield* this.bitAt(range.start - this.sectorSize)) + (yield* this.bitAt(range.end));
    yield* this.flipBits(range, free);
    return free ? 1 - freeNeighbours : freeNeighbours - 1;
  }

  private *bitAt(address: number): Task<number> {
    const bitmap = yield* this.itemAt(address, ItemType.FREE_SPACE_BITMAP);
    if (!bitmap) return 0;
    const bit = (address - bitmap.start) / this.sectorSize;
    return (this.editor.leaf.bytes[this.editor.dataAt + (bit >> 3)] >> (bit & 7)) & 1;
  }

  private *flipBits({ start, end }: Range, free: boolean): Task<void> {
    const { editor, sectorSize } = this;
    for (let address = alignDown(start, sectorSize); address < end;) {
      const bitmap = yield* this.itemAt(address, ItemType.FREE_SPACE_BITMAP);
      if (!bitmap) throw this.mismatch();
      yield* editor.modify();
      const { bytes } = editor.dirtyLeaf;
      const at = editor.dataAt;
      for (const stop = Math.min(end, bitmap.end); address < stop; address += sectorSize) {
        const bit = (address - bitmap.start) / sectorSize;
        const mask = 1 << (bit & 7);
        if (((bytes[at + (bit >> 3)] & mask) !== 0) === free) throw this.mismatch();
        bytes[at + (bit >> 3)] ^= mask;
      }
    }
  }

  private mismatch(): Error {
    return corrupt(`the free-space tree is wrong about the block group at ${this.chunk.start}`);
  }
}
