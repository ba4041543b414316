// Copies what has changed in one file into its subvolume's log tree.

import type { Range } from '../../base/range-list.js';
import { alignUp } from '../../base/size.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import {
  ExtentKind,
  FILE_EXTENT_SIZE,
  type FileExtent,
  plainExtent,
  writeFileExtent,
} from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import { deleteChecksums, insertChecksums } from '../../space/checksum-tree.js';
import { DONE, type Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import {
  collectExtents,
  fileExtentKey,
  forEachExtent,
  holdsData,
  isHole,
  type PlacedExtent,
  sliceExtent,
  storedRange,
} from '../data/extents.js';
import type { DataChange } from '../data/state.js';
import { loadChecksums } from '../data/verified-read.js';
import type { Inode } from '../inode/inode.js';
import type { InodeNotes } from '../memory/log-notes.js';
import { joinToPrevious } from './join-extents.js';

/** With more extents or checksummed bytes than this to copy, a commit is the cheaper way. */
const MAX_LOGGED_EXTENTS = 2048;
export const MAX_LOGGED_BYTES = 1 << 30;
const END = Number.MAX_SAFE_INTEGER;

/** A range of a file that the log is to hold anew, and the extents that the file has there. */
export interface LoggedRange extends Range {
  readonly extents: readonly PlacedExtent[];
}

/** Widens the changed ranges to those to log, and gives them unless they hold too much. `log` is the log so far. */
export function* planRanges(
  inode: Inode,
  changes: InodeNotes,
  isNew: boolean,
  log: Tree | undefined,
): Task<LoggedRange[] | undefined> {
  const { sectorSize } = inode.subvolume.state.superblock;
  const { ranges, logged } = changes;
  // A replay drops all that lies past the size, so preallocated extents there are logged each time. And a range that
  // was past the size at the last fsync has no holes in the log yet, to cover what the last commit has there.
  const knownSize = logged?.size ?? (isNew ? 0 : inode.size);
  ranges.add(alignUp(Math.min(knownSize, inode.size), sectorSize), END);
  if (log && logged) {
    // An item of the log is replaced whole.
    const widen = (old: Range): void => ranges.add(old.start, alignUp(old.end, sectorSize));
    for (const { start, end } of ranges.ranges(0, END))
      yield* forEachExtent(new Cursor(log), inode.id, start, end, widen);
  }
  const planned: LoggedRange[] = [];
  let count = 0;
  for (const range of ranges.ranges(0, END)) {
    const extents = yield* collectExtents(inode, range.start, range.end, MAX_LOGGED_EXTENTS);
    if ((count += extents.length + 1) > MAX_LOGGED_EXTENTS) return undefined;
    planned.push({ start: range.start, end: range.end, extents });
  }
  return planned;
}

/** Logs the inode item, the xattrs and the planned ranges; and if neither a commit nor the log has it, the name. */
export function* logInode(
  change: DataChange,
  inode: Inode,
  isUnnamed: boolean,
  ranges: readonly LoggedRange[],
  log: Tree,
): Task<void> {
  const editor = new Editor(log);
  const key = (type: number, offset: number): Key => Key.of(inode.id, type, offset);
  const last = isUnnamed ? key(ItemType.INODE_EXTREF, LAST_OFFSET) : inode.key;
  yield* copyItems(inode.subvolume.tree, editor, inode.key, last);
  // A replay removes the xattrs that the log lacks.
  yield* editor.deleteRange(key(ItemType.XATTR_ITEM, 0), key(ItemType.XATTR_ITEM, LAST_OFFSET));
  yield* copyItems(inode.subvolume.tree, editor, key(ItemType.XATTR_ITEM, 0), key(ItemType.XATTR_ITEM, LAST_OFFSET));
  for (const range of ranges) yield* logRange(change, inode, range, editor);
}

function* copyItems(from: Tree, to: Editor, first: Key, last: Key): Task<void> {
  const cursor = new Cursor(from);
  let more = yield* cursor.seekAtLeast(first);
  for (; more && cursor.leaf.compare(cursor.slot, last) <= 0; more = cursor.step() || (yield* cursor.nextLeaf())) {
    yield* to.put(cursor.key, cursor.data);
  }
}

function* logExtent(editor: Editor, inode: Inode, offset: number, extent: FileExtent): Task<void> {
  yield* editor.insert(fileExtentKey(inode.id, offset), FILE_EXTENT_SIZE);
  writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, extent);
}

function* logRange(change: DataChange, inode: Inode, { start, end, extents }: LoggedRange, editor: Editor): Task<void> {
  const { sectorSize } = change.state.superblock;
  const add = (offset: number, extent: FileExtent): Task<void> => logExtent(editor, inode, offset, extent);
  // Holes are spelt out, whatever the volume's features: only an item can replace what the last commit has there.
  let position = start;
  const addHole = (to: number): Task<void> => {
    const length = Math.min(to, alignUp(inode.size, sectorSize)) - position;
    return length > 0 ? add(position, plainExtent(change.generation, ExtentKind.REGULAR, 0, length)) : DONE;
  };
  yield* editor.deleteRange(fileExtentKey(inode.id, start), fileExtentKey(inode.id, end - 1));
  for (const placed of extents) {
    if (isHole(placed.extent)) continue;
    if (placed.extent.kind === ExtentKind.INLINE) {
      yield* copyItems(inode.subvolume.tree, editor, fileExtentKey(inode.id, 0), fileExtentKey(inode.id, 0));
      position = sectorSize;
      continue;
    }
    const from = Math.max(placed.start, start);
    yield* addHole(from);
    position = Math.min(placed.end, end);
    const extent = sliceExtent(placed, from, position);
    if (!(yield* joinToPrevious(change.space, editor, inode.id, from, extent))) yield* add(from, extent);
    if (!holdsData(extent) || inode.has(InodeFlag.NODATASUM)) continue;
    const stored = storedRange(extent);
    const sums = yield* loadChecksums(new Cursor(change.space.trees.checksum), stored.start, stored.end - stored.start);
    yield* deleteChecksums(editor, stored.start, stored.end);
    yield* insertChecksums(editor, stored.start, sums);
  }
  yield* addHole(end);
}
