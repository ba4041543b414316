// The file extent items of an inode. Every change here keeps `nbytes` right; the caller saves the inode.

import { getU64 } from '../../base/bytes.js';
import type { MaybePromise } from '../../base/promises.js';
import type { Range } from '../../base/range-list.js';
import { admitLargeNumbers } from '../../base/shapes.js';
import { ItemType } from '../../format/constants.js';
import { dataRef } from '../../format/extent-item.js';
import { Incompat } from '../../format/features.js';
import {
  ExtentKind,
  FILE_EXTENT_SIZE,
  type FileExtent,
  plainExtent,
  readFileExtent,
  writeFileExtent,
} from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import { Cursor, seekCovering, visitItems } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Inode } from '../inode/inode.js';
import type { Writer } from '../state.js';

/** A file extent, and the range of the file that it covers. */
export interface PlacedExtent extends Range {
  readonly extent: FileExtent;
}

admitLargeNumbers({ start: 0, end: 0, extent: 0 });

export function fileExtentKey(inode: number, offset: number): Key {
  return Key.of(inode, ItemType.EXTENT_DATA, Math.min(offset, Number.MAX_SAFE_INTEGER));
}

export function isHole(extent: FileExtent): boolean {
  return extent.address === 0 && extent.kind !== ExtentKind.INLINE;
}

/** Whether an extent has bytes to read. Holes and preallocated extents read as zeros. */
export function holdsData(extent: FileExtent): boolean {
  return !isHole(extent) && extent.kind !== ExtentKind.PREALLOC;
}

/** The addresses that reading a file extent needs: its own part of a plain extent, or the whole of a compressed one. */
export function storedRange({ address, compression, diskBytes, offset, length }: FileExtent): Range {
  return compression
    ? { start: address, end: address + diskBytes }
    : { start: address + offset, end: address + offset + length };
}

/** The part of an extent that lies at `[start, end)` in the file. */
export function sliceExtent({ start: extentStart, extent }: PlacedExtent, start: number, end: number): FileExtent {
  if (isHole(extent)) return plainExtent(extent.generation, extent.kind, 0, end - start);
  const { generation, kind, compression, ramBytes, address, diskBytes } = extent;
  const offset = extent.offset + (start - extentStart);
  return { generation, kind, compression, ramBytes, address, diskBytes, offset, length: end - start };
}

function placedAt(cursor: Cursor): PlacedExtent {
  const { leaf, slot } = cursor;
  const extent = readFileExtent(leaf.view, leaf.dataAt(slot));
  const start = getU64(leaf.view, leaf.entryAt(slot) + 9);
  return { start, end: start + extent.length, extent };
}

/** Calls `visit`, with the cursor on the item, for each extent that overlaps `[start, end)`, until it returns false. */
export function forEachExtent(
  cursor: Cursor,
  inode: number,
  start: number,
  end: number,
  visit: (placed: PlacedExtent) => boolean | void,
): MaybePromise<void> {
  return visitItems(cursor, seekCovering(cursor, fileExtentKey(inode, start)), () => {
    if (!cursor.isOn(inode, ItemType.EXTENT_DATA) || cursor.offset >= end) return false;
    const placed = placedAt(cursor);
    return placed.end <= start || (visit(placed) !== false && placed.end < end);
  });
}

/** The extents that overlap `[start, end)`, whole, up to `limit` of them. */
export async function collectExtents(
  inode: Inode,
  start: number,
  end: number,
  limit = Infinity,
): Promise<PlacedExtent[]> {
  const extents: PlacedExtent[] = [];
  await forEachExtent(new Cursor(inode.subvolume.tree), inode.id, start, end, (placed) => extents.push(placed) < limit);
  return extents;
}

/** The parts of `[start, end)` that no extent passing `covers` lies in. An inline extent counts up to its sector's end. */
export async function findGaps(
  inode: Inode,
  start: number,
  end: number,
  covers: (extent: FileExtent) => boolean,
): Promise<Range[]> {
  const gaps: Range[] = [];
  let position = start;
  await forEachExtent(new Cursor(inode.subvolume.tree), inode.id, start, end, (placed) => {
    if (!covers(placed.extent)) return;
    if (placed.start > position) gaps.push({ start: position, end: placed.start });
    position = placed.extent.kind === ExtentKind.INLINE ? inode.subvolume.state.superblock.sectorSize : placed.end;
  });
  if (position < end) gaps.push({ start: position, end });
  return gaps;
}

/** Queues a change in the references of a file's item at `start` to its extent. `created` marks a new extent. */
export function changeExtentRef(
  writer: Writer,
  inode: Inode,
  start: number,
  extent: FileExtent,
  count: number,
  created = false,
): void {
  if (extent.address === 0) return;
  const root = inode.subvolume.id;
  const ref = dataRef(root, inode.id, start - extent.offset, count);
  const head = writer.space.delayed.queue(extent.address, extent.diskBytes, DATA_LEVEL, ref, root);
  if (!created) return;
  head.created = true;
  writer.state.decoded.forget(extent.address);
}

/** Adds an item where the file has none, and its reference. `created` marks a newly allocated extent. */
export async function insertExtent(
  writer: Writer,
  inode: Inode,
  start: number,
  extent: FileExtent,
  created = false,
): Promise<void> {
  const editor = new Editor(inode.subvolume.tree);
  writer.state.log.changes.noteExtents(inode, writer.generation, start, start + extent.length);
  await editor.insert(fileExtentKey(inode.id, start), FILE_EXTENT_SIZE);
  writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, extent);
  changeExtentRef(writer, inode, start, extent, 1, created);
  if (!isHole(extent)) inode.item.nbytes += extent.length;
}

/**
 * Removes `[start, end)`, which is aligned to sectors, from a file's items, cutting those that reach outside it.
 * On a long way it may run delayed refs and let readers in, unless the caller is about to put the same extent back.
 */
export async function dropExtents(
  writer: Writer,
  inode: Inode,
  start: number,
  end: number,
  putsBack = false,
): Promise<void> {
  const editor = new Editor(inode.subvolume.tree);
  const key = fileExtentKey(inode.id, start);
  const { item } = inode;
  writer.state.log.changes.noteExtents(inode, writer.generation, start, Math.min(end, Number.MAX_SAFE_INTEGER));
  const rewrite = async (placed: PlacedExtent, from: number, to: number): Promise<void> => {
    await editor.modify();
    editor.rekey(fileExtentKey(inode.id, from));
    writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, sliceExtent(placed, from, to));
    if (!isHole(placed.extent)) item.nbytes -= placed.extent.length - (to - from);
  };

  if ((await editor.seekAtMost(key)) && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < start) {
    const placed = placedAt(editor);
    if (placed.end > start && placed.extent.kind !== ExtentKind.INLINE) {
      await rewrite(placed, placed.start, start);
      if (placed.end > end) return insertExtent(writer, inode, end, sliceExtent(placed, end, placed.end));
    }
  }
  while ((await editor.seekAtLeast(key)) && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < end) {
    const first = editor.slot;
    do {
      const placed = placedAt(editor);
      if (placed.end > end && placed.extent.kind !== ExtentKind.INLINE) {
        if (editor.slot === first) return rewrite(placed, end, placed.end);
        break;
      }
      changeExtentRef(writer, inode, placed.start, placed.extent, -1);
      if (!isHole(placed.extent)) item.nbytes -= placed.extent.length;
    } while (editor.step() && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < end);
    const count = editor.slot - first;
    editor.slots[0] = first;
    await editor.remove(count);
    if (count > 1 && !putsBack) await writer.enforceBudgets();
  }
}

/** On a volume without no-holes, gives `[start, end)` hole items wherever it has no item. */
export async function recordHoles(writer: Writer, inode: Inode, start: number, end: number): Promise<void> {
  if (start >= end || writer.state.superblock.incompat & Incompat.NO_HOLES) return;
  for (const gap of await findGaps(inode, start, end, () => true)) {
    await insertExtent(
      writer,
      inode,
      gap.start,
      plainExtent(writer.generation, ExtentKind.REGULAR, 0, gap.end - gap.start),
    );
  }
}
