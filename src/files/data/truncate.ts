import { alignDown, alignUp } from '../../base/size.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import { Key } from '../../format/key.js';
import type { ChargeEffects } from '../../space/quota/accounts.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Cursor } from '../../tree/cursor.js';
import { type Inode, saveInode, saveModified } from '../inode/inode.js';
import type { Writer } from '../state.js';
import { dropExtents, fileExtentKey, recordHoles } from './extents.js';
import { replaceWithInline, shortenInline } from './inline.js';
import { findOldTail, requireFileSize, reserveForData, storeSector } from './write.js';

const TRUNCATE_ITEMS = 3;

/** Sets the size of a regular file. Shrinking needs no data space, and so works on a full volume. */
export function* truncateFile(writer: Writer, inode: Inode, size: number): Task<void> {
  requireFileSize(size);
  if (size > inode.item.size) {
    yield* prepareGrowth(writer, inode, 0, 0);
    yield* growFile(writer, inode, size);
  } else {
    yield* writer.state.writeback.awaitWriteback(writer, inode);
    yield* writer.reserve(TRUNCATE_ITEMS, Purpose.FREE);
    yield* shrinkFile(writer, inode, size);
  }
  yield* saveModified(writer, inode);
}

/**
 * Reserves for a call that extends a file without writing next to its end, and makes the old last sector fit for that.
 * The reservation covers the given data bytes and metadata as well. This alone changes nothing that a reader can see.
 */
export function* prepareGrowth(
  writer: Writer,
  inode: Inode,
  dataBytes: number,
  items: number,
  effects?: ChargeEffects,
): Task<void> {
  const { store } = writer.forest;
  for (;;) {
    const { changes } = store;
    const tail = yield* findOldTail(writer, inode);
    const tailBytes = tail?.bytes.length ?? 0;
    yield* reserveForData(writer, inode, tailBytes, tailBytes + dataBytes, items, effects);
    // A flush while reserving may have made the file inline.
    if (tail) return storeSector(writer, inode, tail);
    if (store.changes === changes) return;
  }
}

/** Extends a file with a hole, after `prepareGrowth`. The caller saves the inode. */
export function* growFile(writer: Writer, inode: Inode, size: number): Task<void> {
  const { sectorSize } = writer.state.superblock;
  yield* recordHoles(writer, inode, alignUp(inode.size, sectorSize), alignUp(size, sectorSize));
  inode.item.size = size;
}

/**
 * Cuts a file, and drops what is preallocated beyond that. It goes a leaf at a time from the end, so that a commit
 * which a full volume forces on the way finds a valid, shorter file. The caller has reserved, and saves the inode.
 */
export function* shrinkFile(writer: Writer, inode: Inode, size: number): Task<void> {
  const { writeback, superblock } = writer.state;
  const { sectorSize } = superblock;
  const { item, subvolume } = inode;
  const end = alignUp(size, sectorSize);
  const inline = yield* shortenInline(inode, size);
  yield* writeback.discard(writer, inode, end, Infinity);
  const cursor = new Cursor(subvolume.tree);
  const setSize = (bytes: number): void => void Object.assign(item, { size: bytes, exactSize: undefined });
  while (yield* cursor.seekAtMost(Key.of(inode.id, ItemType.EXTENT_DATA, LAST_OFFSET))) {
    if (!cursor.isOn(inode.id, ItemType.EXTENT_DATA) || cursor.leaf.compare(0, fileExtentKey(inode.id, end)) <= 0)
      break;
    const from = cursor.leaf.offset(0);
    yield* dropExtents(writer, inode, from, Infinity);
    if (from < item.size) setSize(from);
    yield* saveInode(writer, inode);
    yield* writer.checkpoint(TRUNCATE_ITEMS);
  }
  yield* dropExtents(writer, inode, end, Infinity);
  // A checkpoint may have written the last sector back, and the file cannot then have been inline.
  const pending = subvolume.pending.get(inode.id);
  if (size < end && pending?.isDirty(alignDown(size, sectorSize))) pending.copyIn(size, new Uint8Array(end - size));
  if (inline) yield* replaceWithInline(writer, inode, inline);
  setSize(size);
}
