import { alignDown, alignUp } from '../../base/size.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import { Key } from '../../format/key.js';
import type { ChargeEffects } from '../../space/quota/accounts.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Purpose } from '../../transaction/space-need.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode } from '../inode/inode.js';
import { saveInode, saveModified } from '../inode/storage.js';
import { dropExtents, fileExtentKey, probeExtents, recordHoles } from './extents.js';
import { type InlineData, replaceWithInline, shortenInline } from './inline.js';
import type { DataChange, DataState, DataWriter } from './state.js';
import { findOldTail, requireFileSize, reserveForData, type Sector, storeSector } from './write.js';

const TRUNCATE_ITEMS = 3;

/** Sets the size of a regular file. Shrinking needs no data space, and so works on a full volume. */
export function* truncateFile(writer: DataWriter, inode: Inode, size: number): Task<void> {
  requireFileSize(size);
  if (size > inode.item.size) {
    const tail = yield* reserveForGrowth(writer, inode, 0, 0);
    return yield* writer.change((change) => extend(change, inode, size, tail));
  }
  yield* prepareShrinking(writer, inode);
  yield* writer.reserve(TRUNCATE_ITEMS, Purpose.FREE);
  const inline = yield* shortenInline(inode, size);
  yield* writer.change((change) => shorten(change, inode, size, inline));
}

/** What comes before the reservation for `shrinkFile`. */
export function* prepareShrinking(writer: Turn<DataState>, inode: Inode): Task<void> {
  yield* writer.state.writeback.awaitWriteback(writer, inode);
  yield* probeExtents(inode);
}

function* extend(change: DataChange, inode: Inode, size: number, tail: Sector | undefined): Task<void> {
  if (tail) storeSector(change, inode, tail);
  yield* growFile(change, inode, size);
  yield* saveModified(change, inode);
}

function* shorten(change: DataChange, inode: Inode, size: number, inline: InlineData | undefined): Task<void> {
  yield* shrinkFile(change, inode, size, inline);
  yield* saveModified(change, inode);
}

/**
 * Reserves for a call that extends a file without writing next to its end, and for the given data bytes and metadata
 * as well. If the old last sector must be stored again for that, it gives the sector, and the change begins with it.
 */
export function* reserveForGrowth(
  writer: DataWriter,
  inode: Inode,
  dataBytes: number,
  items: number,
  effects?: ChargeEffects,
): Task<Sector | undefined> {
  const { store } = writer.forest;
  for (;;) {
    const { changes } = store;
    const tail = yield* findOldTail(writer, inode);
    const tailBytes = tail?.bytes.length ?? 0;
    yield* reserveForData(writer, inode, tailBytes, tailBytes + dataBytes, items, effects);
    // A flush while reserving may have made the file inline.
    if (tail || store.changes === changes) return tail;
  }
}

/** Extends a file with a hole, after `reserveForGrowth`. The caller saves the inode. */
export function* growFile(change: DataChange, inode: Inode, size: number): Task<void> {
  const { sectorSize } = change.state.superblock;
  yield* recordHoles(change, inode, alignUp(inode.size, sectorSize), alignUp(size, sectorSize));
  inode.item.size = size;
}

/**
 * Cuts a file, and drops what is preallocated beyond that. It goes a leaf at a time from the end, so that a commit
 * which a full volume forces on the way finds a valid, shorter file. The caller gives what `shortenInline` made
 * of it, and saves the inode.
 */
export function* shrinkFile(change: DataChange, inode: Inode, size: number, inline?: InlineData): Task<void> {
  const { writeback, superblock } = change.state;
  const { sectorSize } = superblock;
  const { item, subvolume } = inode;
  const end = alignUp(size, sectorSize);
  yield* writeback.discard(change, inode, end, Infinity);
  const cursor = new Cursor(subvolume.tree);
  const setSize = (bytes: number): void => void Object.assign(item, { size: bytes, exactSize: undefined });
  while (yield* cursor.seekAtMost(Key.of(inode.id, ItemType.EXTENT_DATA, LAST_OFFSET))) {
    if (!cursor.isOn(inode.id, ItemType.EXTENT_DATA) || cursor.leaf.compare(0, fileExtentKey(inode.id, end)) <= 0)
      break;
    const from = cursor.leaf.offset(0);
    yield* dropExtents(change, inode, from, Infinity);
    if (from < item.size) setSize(from);
    yield* saveInode(change, inode);
    yield* change.checkpoint(TRUNCATE_ITEMS);
  }
  yield* dropExtents(change, inode, end, Infinity);
  // A checkpoint may have written the last sector back, and the file cannot then have been inline.
  const pending = subvolume.pending.get(inode.id);
  if (size < end && pending?.isDirty(alignDown(size, sectorSize))) pending.copyIn(size, new Uint8Array(end - size));
  if (inline) yield* replaceWithInline(change, inode, inline);
  setSize(size);
}
