import { BtrfsError, hasCode, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { alignDown, alignUp, formatSize, MiB } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { deviceItemKey, encodeDeviceItem } from '../../format/device-item.js';
import { SUPERBLOCK_SIZE } from '../../format/superblock.js';
import { findLackOfSpace } from '../../procedures/relocation/fit.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { requireNoPausedBalance } from '../../procedures/stored-balance.js';
import type { Pool } from '../../space/block-group.js';
import { SPARE_DATA, spareMetadata, spareSystem } from '../../space/linux-spare.js';
import type { Space } from '../../space/space.js';
import { canResize, flushDevice, resizeDevice as resizeBlockDevice } from '../../task/device-requests.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import { deviceError, type Member } from '../../volume/member.js';
import { superblockOffsets } from '../../volume/superblock-io.js';
import { SMALLEST_DEVICE } from './add.js';
import { DeviceEvacuation, lastStripeEnd } from './device-evacuation.js';

function findLackOfSpaceAt(space: Space, member: Member, size: number): BtrfsError | undefined {
  return findLackOfSpace(space, { sizeOf: (other) => (other === member ? size : other.item.totalBytes) });
}

/** The least size that the contents fit if they are packed. */
function leastSize(space: Space, member: Member): number {
  let [low, high] = [SMALLEST_DEVICE, alignUp(member.item.totalBytes, MiB)];
  while (low < high) {
    const middle = alignDown((low + high) / 2, MiB);
    if (findLackOfSpaceAt(space, member, middle)) low = middle + MiB;
    else high = middle;
  }
  return Math.min(low, member.item.totalBytes);
}

/**
 * Gives Linux its spare room, and returns the least size with that, from the one that has been cleared on. If the
 * present size has too little, it is the least that has as much. Moves the device's `placementLimit`.
 */
function leaveSpareRoom(space: Space, member: Member, cleared: number): number {
  const { data, metadata, system } = space.groups;
  const { totalBytes } = member.item;
  let size = cleared;
  const extendFor = (pool: Pool, bytes: number): void => {
    const roomAt = (limit: number): number => {
      member.placementLimit = limit;
      return space.chunks.room(pool);
    };
    const wanted = Math.min(bytes, roomAt(totalBytes));
    while (roomAt(size) < wanted) size += MiB;
  };
  const addChunk = (pool: Pool, spare: number): void => {
    if (pool.available >= spare) return;
    extendFor(pool, spare - pool.available);
    space.chunks.createUpTo(pool, spare - pool.available);
  };
  addChunk(system, spareSystem(space));
  if (data !== metadata) addChunk(data, SPARE_DATA);
  // Linux makes the chunk for this itself.
  extendFor(metadata, spareMetadata(space) - metadata.available);
  return Math.min(size, totalBytes);
}

/** Changes how much of a device the volume uses, and commits. A device that can be resized follows. */
export function* resizeDevice(
  transactions: Transactions<FileState>,
  relocator: Relocator,
  id: number,
  wanted: number | 'min' | 'max',
  job: Job,
): Task<void> {
  const { volume } = transactions.store;
  const member = volume.requireDevice(id);
  const { device } = member;
  if (!device) throw new BtrfsError('ENODEV', `${member.name} is missing: replace it or remove it`);
  if (member.seed) throw new BtrfsError('EPERM', `${member.name} is a seed, and never changes`);
  throwIfAborted(job.signal);
  const before = member.item.totalBytes;
  let size = yield* transactions.write((writer) => growOrPlanShrink(writer, member, device, wanted), job);
  if (size >= before) return;

  try {
    const evacuation = new DeviceEvacuation(transactions, relocator, member, job);
    for (;;) {
      try {
        yield* evacuation.clearFrom(size);
        break;
      } catch (error) {
        if (wanted !== 'min' || size >= before || !hasCode(error, 'ENOSPC')) throw error;
        size = Math.min(size + alignUp(size / 128, MiB), before);
      }
    }
    const finish = (writer: Writer): Task<void> =>
      (wanted === 'min' ? shrinkToFit : shrink)(writer, member, device, size);
    yield* transactions.write(finish, { patient: true, signal: job.signal });
  } finally {
    member.placementLimit = Infinity;
  }
}

/** Gives the size that `wanted` means. A larger one takes effect here, and a smaller one is only checked. */
function* growOrPlanShrink(
  writer: Writer,
  member: Member,
  device: BlockDevice,
  wanted: number | 'min' | 'max',
): Task<number> {
  yield* writer.commit();
  const { sectorSize } = writer.space.store.volume.superblock;
  const size =
    wanted === 'min' ? leastSize(writer.space, member) : alignDown(wanted === 'max' ? device.size : wanted, sectorSize);
  if (size >= member.item.totalBytes) {
    yield* grow(writer, member, device, size);
    return size;
  }
  yield* requireNoPausedBalance(writer.forest);
  const refusal = findLackOfSpaceAt(writer.space, member, size);
  if (refusal) throw refusal;
  if (size < SMALLEST_DEVICE) throw new BtrfsError('EINVAL', `a device needs at least ${formatSize(SMALLEST_DEVICE)}`);
  return size;
}

function* grow(writer: Writer, member: Member, device: BlockDevice, size: number): Task<void> {
  if (size > device.size) {
    if (!canResize(device))
      throw new BtrfsError('EFBIG', `${member.name} has only ${formatSize(device.size)}, and cannot grow`);
    yield* writer.unlocked(resizeUnderlyingDevice(member, device, size));
  }
  if (size !== member.item.totalBytes) yield* commitSize(writer, member, size);
}

function* shrinkToFit(writer: Writer, member: Member, device: BlockDevice, cleared: number): Task<void> {
  yield* writer.commit();
  yield* shrink(writer, member, device, leaveSpareRoom(writer.space, member, cleared));
}

function* shrink(writer: Writer, member: Member, device: BlockDevice, size: number): Task<void> {
  const { volume } = writer.space.store;
  if (volume.chunks.all.some((chunk) => lastStripeEnd(member, chunk) > size))
    throw new Error('a chunk lies past the end of a device');
  const outside = superblockOffsets(member.item.totalBytes).slice(superblockOffsets(size).length);
  yield* commitSize(writer, member, size);
  // A stale device keeps a superblock with its old size, by which every mount would find it cut short.
  if (!member.current) return;
  // A copy that is no longer kept up to date must not be taken for the volume's.
  for (const offset of outside) yield* member.write(new Uint8Array(SUPERBLOCK_SIZE), offset);
  yield* member.flush();
  yield* writer.unlocked(resizeUnderlyingDevice(member, device, size));
}

function* resizeUnderlyingDevice(member: Member, device: BlockDevice, size: number): Task<void> {
  try {
    yield* resizeBlockDevice(device, size);
    yield* flushDevice(device);
  } catch (cause) {
    throw cause instanceof BtrfsError ? cause : deviceError(`resizing ${member.name}`, cause);
  }
}

function* commitSize(writer: Writer, member: Member, size: number): Task<void> {
  const before = member.item.totalBytes;
  try {
    member.item = { ...member.item, totalBytes: size };
    yield* writer.upkeep((change) => saveSize(change, member, size - before));
    yield* writer.commit();
  } catch (error) {
    member.item = { ...member.item, totalBytes: before };
    throw error;
  }
}

function saveSize({ running, forest }: FileChange, { item }: Member, growth: number): Task<void> {
  running.changeSuperblock({ totalBytes: running.store.volume.superblock.totalBytes + growth });
  return new Editor(forest.chunk).put(deviceItemKey(item.id), encodeDeviceItem(item));
}
