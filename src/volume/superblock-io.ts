import { bytesEqual, bytesMatch } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import {
  decodeSuperblock,
  encodeSuperblock,
  hasSuperblockMagic,
  type Superblock,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  type SuperblockCopy,
  SuperFlag,
} from '../format/superblock.js';
import { Header } from '../format/tree-block.js';
import { all, allDone } from '../task/concurrency.js';
import { readDevice } from '../task/device-requests.js';
import type { Task } from '../task/task.js';
import { deviceError, type Member } from './member.js';

/** The superblock that a device was opened by. */
export interface FoundSuperblock extends SuperblockCopy {
  /** Why the first copy could not be used, if a later one was. */
  readonly fallbackReason?: string;
}

/** The places of the copies on a device of the given size. */
export function superblockOffsets(deviceSize: number): number[] {
  return SUPERBLOCK_OFFSETS.filter((offset) => offset + SUPERBLOCK_SIZE < deviceSize);
}

/** The stored bytes of one copy. */
function* readSuperblockBytes(device: BlockDevice, offset: number): Task<Uint8Array> {
  const bytes = new Uint8Array(SUPERBLOCK_SIZE);
  try {
    yield* readDevice(device, bytes, offset);
  } catch (cause) {
    throw deviceError(`reading the superblock at ${offset}`, cause);
  }
  return bytes;
}

/** Reads the first copy, which alone points to the fsync log, or else the newest of the others. */
export function* findSuperblock(device: BlockDevice): Task<FoundSuperblock> {
  const offsets = superblockOffsets(device.size);
  if (offsets.length === 0) {
    throw new BtrfsError('EINVAL', `not a btrfs volume: ${formatSize(device.size)} is too small to hold a superblock`);
  }
  let failure: BtrfsError | undefined;
  let best: SuperblockCopy | undefined;
  for (const offset of offsets) {
    try {
      const bytes = yield* readSuperblockBytes(device, offset);
      if (!hasSuperblockMagic(bytes)) continue;
      const copy = decodeSuperblock(bytes, offset);
      if (offset === offsets[0]) return copy;
      if (!best || copy.superblock.generation > best.superblock.generation) best = copy;
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      // An unknown feature in a copy with a good checksum is no damage, and an older copy is no way around it.
      if (error.code === 'ENOTSUP' && !error.reason.includes('checksum')) throw error;
      failure ??= error;
    }
  }
  if (best) return { ...best, fallbackReason: failure?.reason ?? "the first superblock lacks btrfs's signature" };
  if (!failure) throw new BtrfsError('EINVAL', "not a btrfs volume: no superblock has btrfs's signature");
  throw new BtrfsError(failure.code, `no valid superblock: ${failure.reason}`, { cause: failure.cause });
}

/** Encodes the copies for one device, all of them or only the first, and gives the call that writes them. */
export function prepareSuperblocks(member: Member, superblock: Superblock, firstOnly: boolean): () => Task<void> {
  const offsets = superblockOffsets(member.item.totalBytes).slice(0, firstOnly ? 1 : undefined);
  const copies = offsets.map((offset) => encodeSuperblock(superblock, member.item, offset));
  return () => {
    member.lastSuperblock = copies[0];
    return allDone(copies.map((bytes, index) => member.writeOwn(bytes, offsets[index])));
  };
}

/** Writes all copies on one device. */
export function writeSuperblocks(member: Member, superblock: Superblock): Task<void> {
  return prepareSuperblocks(member, superblock, false)();
}

/** One copy on a device of a mounted volume, unless it is damaged or has the checksum of the bytes `known`. */
function* readStoredSuperblock(member: Member, offset: number, known?: Uint8Array): Task<Superblock | undefined> {
  const bytes = new Uint8Array(SUPERBLOCK_SIZE);
  try {
    yield* member.read(bytes, offset);
    if (known && bytesMatch(bytes, 0, known.subarray(0, Header.FSID))) return undefined;
    return decodeSuperblock(bytes, offset).superblock;
  } catch {
    return undefined;
  }
}

/** The offsets of a device's copies that are damaged, of another volume, or older than the last commit. */
export function* findBadSuperblocks(member: Member, committed: Superblock): Task<number[]> {
  const { generation } = member.seed ? member : committed;
  const offsets = superblockOffsets(member.item.totalBytes);
  const copies = yield* all(offsets.map((offset) => readStoredSuperblock(member, offset)));
  const isGood = (copy: Superblock | undefined): boolean =>
    copy !== undefined && copy.generation >= generation && bytesEqual(copy.metadataUuid, member.item.fsid);
  return offsets.filter((_, index) => !isGood(copies[index]));
}

/** Destroys every copy, so that nothing takes the device for a part of a volume. */
export function* wipeSuperblocks(member: Member, size: number): Task<void> {
  yield* all(superblockOffsets(size).map((offset) => member.write(new Uint8Array(SUPERBLOCK_SIZE), offset)));
  yield* member.flush();
}

/** Refuses to go on if the first superblock on a device is no longer the one that this mount knows. */
export function* requireUnchangedSuperblock(member: Member, known: Superblock): Task<void> {
  const [offset] = SUPERBLOCK_OFFSETS;
  const stored = yield* readStoredSuperblock(member, offset, member.lastSuperblock);
  // A damaged copy is no sign of another writer, and the commit mends it.
  if (!stored) return;
  const sameLog = stored.logRoot?.address === known.logRoot?.address || member.missedLog;
  const sameCommit = stored.generation === known.generation && stored.root.address === known.root.address;
  // A device that `btrfstune -m` did not get to keeps the old UUID until our first commit.
  const isChanging = stored.flags & SuperFlag.CHANGING_FSID && bytesEqual(stored.metadataUuid, known.metadataUuid);
  if (isChanging && stored.generation < known.generation) return;
  // An older generation is a write of ours that the device lost.
  if (bytesEqual(stored.fsid, known.fsid) && ((sameCommit && sameLog) || stored.generation < known.generation)) return;
  throw new BtrfsError(
    'EBUSY',
    `someone else changed the superblock of device ${member.item.id} (its generation is ${stored.generation}, ` +
      `ours ${known.generation}): mount a volume for writing in one place at a time`,
  );
}
