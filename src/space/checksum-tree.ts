// Data checksums are keyed by disk address, and go when their extent does. The fsync log stores them the same way.

import { copyOf, viewOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import type { Range } from '../base/range-list.js';
import { crc32cAddsUp } from '../codec/checksum/crc32c.js';
import { ItemType, ObjectId } from '../format/constants.js';
import { maxChecksumsInItem } from '../format/file-extent.js';
import { Key } from '../format/key.js';
import type { Superblock } from '../format/superblock.js';
import { ITEM_ENTRY_SIZE } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import { type Cursor, seekCovering, visitItems } from '../tree/cursor.js';
import type { Editor } from '../tree/editor.js';

export function checksumKey(address: number): Key {
  return Key.of(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, address);
}

function isOnChecksums(cursor: Cursor): boolean {
  return cursor.isOn(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM);
}

/** How many bytes of data each byte of checksum stands for. */
export function dataPerChecksumByte(cursor: Cursor): number {
  const { sectorSize, checksum } = cursor.tree.store.volume.superblock;
  return sectorSize / checksum.size;
}

/** Copies the checksums of `[start, end)` to `into`. Returns the ranges that have none, usually nothing. */
export function* readChecksums(
  cursor: Cursor,
  start: number,
  end: number,
  into: Uint8Array,
): Task<Range[] | undefined> {
  const ratio = dataPerChecksumByte(cursor);
  let gaps: Range[] | undefined;
  let position = start;
  yield* visitItems(cursor, seekCovering(cursor, checksumKey(start)), () => {
    const itemStart = cursor.offset;
    if (!isOnChecksums(cursor) || itemStart >= end) return false;
    const stop = Math.min(end, itemStart + cursor.dataSize * ratio);
    if (stop <= position) return true;
    if (itemStart > position) (gaps ??= []).push({ start: position, end: (position = itemStart) });
    const from = cursor.dataAt + (position - itemStart) / ratio;
    const target = (position - start) / ratio;
    const count = (stop - position) / ratio;
    const { bytes } = cursor.leaf;
    if (count > 32) into.set(bytes.subarray(from, from + count), target);
    else for (let i = 0; i < count; i++) into[target + i] = bytes[from + i];
    position = stop;
    return position < end;
  });
  return position < end ? [...(gaps ?? []), { start: position, end }] : gaps;
}

/** Stores the checksums of the data from `address` on, which must have none yet. */
export function* insertChecksums(editor: Editor, address: number, sums: Uint8Array): Task<void> {
  const { nodeSize, checksum } = editor.tree.store.volume.superblock;
  const ratio = dataPerChecksumByte(editor);
  const limit = maxChecksumsInItem(nodeSize, checksum.size) * checksum.size;
  for (let done = 0; done < sums.length;) {
    const start = address + done * ratio;
    const key = checksumKey(start);
    const follows =
      (yield* editor.seekAtMost(key)) && isOnChecksums(editor) && editor.offset + editor.dataSize * ratio === start;
    // Filling the leaf at hand first keeps leaves full, which large items alone would not.
    const room = editor.leaf.freeBytes - (follows ? 0 : ITEM_ENTRY_SIZE);
    const fitting = room - (room % checksum.size);
    let size = follows ? Math.min(sums.length - done, limit - editor.dataSize, fitting) : 0;
    if (size > 0) yield* editor.splice(editor.dataSize, size);
    else {
      size = Math.min(sums.length - done, limit, !follows && fitting > limit / 8 ? fitting : limit);
      yield* editor.insert(key, size);
    }
    editor.dirtyLeaf.bytes.set(sums.subarray(done, done + size), editor.dataAt + editor.dataSize - size);
    done += size;
  }
}

/** Removes whatever checksums `[start, end)` has. */
export function* deleteChecksums(editor: Editor, start: number, end: number): Task<void> {
  const ratio = dataPerChecksumByte(editor);
  while ((yield* editor.seekAtMost(checksumKey(end - 1))) && isOnChecksums(editor)) {
    const itemStart = editor.offset;
    const size = editor.dataSize;
    const head = (start - itemStart) / ratio;
    const tail = (end - itemStart) / ratio;
    if (head >= size) return;
    if (head > 0) {
      const rest = tail < size ? copyOf(editor.data, tail) : undefined;
      yield* editor.splice(head, head - size);
      if (rest) yield* editor.put(checksumKey(end), rest);
    } else if (tail < size) {
      yield* editor.splice(0, -tail);
      editor.rekey(checksumKey(end));
    } else yield* editor.remove();
    if (head >= 0) return;
  }
}

const FEWEST_SECTORS_AT_ONCE = 8;
let digests = new Uint8Array(0);

/** What is wrong with the whole sectors in `data`, from `address`, by the checksums that start at `at` in `sums`. */
export function checksumFault(
  { sectorSize, checksum }: Superblock,
  address: number,
  data: Uint8Array,
  sums: Uint8Array,
  at: number,
): BtrfsError | undefined {
  const isLongRun = checksum.name === 'crc32c' && data.length >= FEWEST_SECTORS_AT_ONCE * sectorSize;
  if (isLongRun && crc32cAddsUp(data, sectorSize, viewOf(sums), at)) return undefined;
  const count = (data.length / sectorSize) * checksum.size;
  if (digests.length < count) digests = new Uint8Array(count);
  checksum.digestBlocks(data, sectorSize, digests, 0);
  for (let i = 0; i < count; i++) {
    if (digests[i] === sums[at + i]) continue;
    const bad = address + Math.floor(i / checksum.size) * sectorSize;
    return new BtrfsError('EIO', `the data at address ${bad} does not match its checksum`);
  }
  return undefined;
}
