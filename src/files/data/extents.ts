// The file extent items of an inode. Every change here keeps `nbytes` right; the caller saves the inode.

import { getU64 } from '../../base/bytes.js';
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
import type { Task } from '../../task/task.js';
import { Cursor, seekCovering, visitItems } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Inode, InodeChange } from '../inode/inode.js';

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
): Task<void> {
  return visitItems(cursor, seekCovering(cursor, fileExtentKey(inode, start)), () => {
    if (!cursor.isOn(inode, ItemType.EXTENT_DATA) || cursor.offset >= end) return false;
    const placed = placedAt(cursor);
    return placed.end <= start || (visit(placed) !== false && placed.end < end);
  });
}

/**
 * Reads the leaf in which a change at `position` begins, by default the file's last. Damage there then refuses the call,
 * and aborts nothing.
 */
export function probeExtents(inode: Inode, position = Infinity): Task<unknown> {
  return new Cursor(inode.subvolume.tree).seekAtMost(fileExtentKey(inode.id, position));
}

/** The extents that overlap `[start, end)`, whole, up to `limit` of them. */
export function* collectExtents(inode: Inode, start: number, end: number, limit = Infinity): Task<PlacedExtent[]> {
  const extents: PlacedExtent[] = [];
  yield* forEachExtent(
    new Cursor(inode.subvolume.tree),
    inode.id,
    start,
    end,
    (placed) => extents.push(placed) < limit,
  );
  return extents;
}

/** The parts of `[start, end)` that no extent passing `covers` lies in. An inline extent counts up to its sector's end. */
export function* findGaps(
  inode: Inode,
  start: number,
  end: number,
  covers: (extent: FileExtent) => boolean,
): Task<Range[]> {
  const gaps: Range[] = [];
  let position = start;
  yield* forEachExtent(new Cursor(inode.subvolume.tree), inode.id, start, end, (placed) => {
    if (!covers(placed.extent)) return;
    if (placed.start > position) gaps.push({ start: position, end: placed.start });
    position = placed.extent.kind === ExtentKind.INLINE ? inode.subvolume.state.superblock.sectorSize : placed.end;
  });
  if (position < end) gaps.push({ start: position, end });
  return gaps;
}

/** Queues a change in the references of a file's item at `start` to its extent. `created` marks a new extent. */
export function changeExtentRef(
  change: InodeChange,
  inode: Inode,
  start: number,
  extent: FileExtent,
  count: number,
  created = false,
): void {
  if (extent.address === 0) return;
  const root = inode.subvolume.id;
  const ref = dataRef(root, inode.id, start - extent.offset, count);
  const head = change.space.delayed.queue(extent.address, extent.diskBytes, DATA_LEVEL, ref, root);
  if (!created) return;
  head.created = true;
  change.state.decoded.forget(extent.address);
}

/** Adds an item where the file has none, and its reference. `created` marks a newly allocated extent. */
export function* insertExtent(
  change: InodeChange,
  inode: Inode,
  start: number,
  extent: FileExtent,
  created = false,
): Task<void> {
  const editor = new Editor(inode.subvolume.tree);
  change.state.logNotes.noteExtents(inode, change.generation, start, start + extent.length);
  yield* editor.insert(fileExtentKey(inode.id, start), FILE_EXTENT_SIZE);
  writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, extent);
  changeExtentRef(change, inode, start, extent, 1, created);
  if (!isHole(extent)) inode.item.nbytes += extent.length;
}

/** Leaves `[from, to)` of the extent that the editor is on. */
function* cutExtent(editor: Editor, inode: Inode, placed: PlacedExtent, from: number, to: number): Task<void> {
  yield* editor.modify();
  editor.rekey(fileExtentKey(inode.id, from));
  writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, sliceExtent(placed, from, to));
  if (!isHole(placed.extent)) inode.item.nbytes -= placed.extent.length - (to - from);
}

/**
 * Removes `[start, end)`, which is aligned to sectors, from a file's items, cutting those that reach outside it.
 * On a long way it may run delayed refs and let readers in, unless the caller is about to put the same extent back.
 */
export function* dropExtents(
  change: InodeChange,
  inode: Inode,
  start: number,
  end: number,
  putsBack = false,
): Task<void> {
  const editor = new Editor(inode.subvolume.tree);
  const key = fileExtentKey(inode.id, start);
  const { item } = inode;
  change.state.logNotes.noteExtents(inode, change.generation, start, Math.min(end, Number.MAX_SAFE_INTEGER));
  if ((yield* editor.seekAtMost(key)) && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < start) {
    const placed = placedAt(editor);
    if (placed.end > start && placed.extent.kind !== ExtentKind.INLINE) {
      yield* cutExtent(editor, inode, placed, placed.start, start);
      if (placed.end > end) return yield* insertExtent(change, inode, end, sliceExtent(placed, end, placed.end));
    }
  }
  while ((yield* editor.seekAtLeast(key)) && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < end) {
    const first = editor.slot;
    do {
      const placed = placedAt(editor);
      if (placed.end > end && placed.extent.kind !== ExtentKind.INLINE) {
        if (editor.slot === first) return yield* cutExtent(editor, inode, placed, end, placed.end);
        break;
      }
      changeExtentRef(change, inode, placed.start, placed.extent, -1);
      if (!isHole(placed.extent)) item.nbytes -= placed.extent.length;
    } while (editor.step() && editor.isOn(inode.id, ItemType.EXTENT_DATA) && editor.offset < end);
    const count = editor.slot - first;
    editor.slots[0] = first;
    yield* editor.remove(count);
    if (count > 1 && !putsBack) yield* change.enforceBudgets();
  }
}

/** On a volume without no-holes, gives `[start, end)` hole items wherever it has no item. */
export function* recordHoles(change: InodeChange, inode: Inode, start: number, end: number): Task<void> {
  if (start >= end || change.state.superblock.incompat & Incompat.NO_HOLES) return;
  for (const gap of yield* findGaps(inode, start, end, () => true)) {
    yield* insertExtent(
      change,
      inode,
      gap.start,
      plainExtent(change.generation, ExtentKind.REGULAR, 0, gap.end - gap.start),
    );
  }
}
