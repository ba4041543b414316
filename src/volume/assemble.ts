import { bytesEqual } from '../base/bytes.js';
import { BtrfsError, corrupt } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import { formatUuid } from '../base/uuid.js';
import type { BlockDevice } from '../device/block-device.js';
import { type Chunk, stripeSize } from '../format/chunk.js';
import type { DeviceItem } from '../format/device-item.js';
import { Member } from './member.js';
import { findSuperblock } from './superblock-io.js';
import { Volume } from './volume.js';

/** A volume that can read its system chunks, and so its chunk tree. */
export interface AssembledVolume {
  readonly volume: Volume;
  /** Why a first superblock could not be used, if a later copy was. */
  readonly fallbackReason?: string;
}

/** Reads the superblocks of the given devices, and joins them into one volume. */
export async function assembleVolume(devices: readonly BlockDevice[]): Promise<AssembledVolume> {
  const { superblock, device: item, fallbackReason } = await findSuperblock(devices[0]);
  if (devices.length > 1 || superblock.deviceCount > 1) {
    throw new BtrfsError('ENOTSUP', 'volumes of several devices are not supported');
  }
  if (!bytesEqual(item.fsid, superblock.metadataUuid))
    throw corrupt("the superblock's device belongs to another volume");
  requireWholeDevice(devices[0], item);
  const volume = new Volume(superblock);
  volume.members.set(item.id, new Member(devices[0], item));
  volume.chunks.reset(superblock.systemChunks);
  return { volume, fallbackReason };
}

/** Gives the volume what its chunk tree holds, once that has been checked against the devices. */
export function adoptChunkTree(volume: Volume, items: readonly DeviceItem[], chunks: readonly Chunk[]): void {
  for (const item of items) {
    const member = volume.members.get(item.id);
    if (!member || !bytesEqual(member.item.uuid, item.uuid)) {
      throw new BtrfsError('ENODEV', `device ${item.id} (UUID ${formatUuid(item.uuid)}) is missing`);
    }
    requireWholeDevice(member.device, item);
    member.item = item;
  }
  for (const chunk of chunks) {
    if (chunk.profile.striped) throw new BtrfsError('ENOTSUP', `the ${chunk.profile.name} profile is not supported`);
    for (const stripe of chunk.stripes) {
      if (stripe.offset + stripeSize(chunk) > volume.member(stripe.deviceId).item.totalBytes) {
        throw corrupt(`the chunk at ${chunk.start} reaches past the end of device ${stripe.deviceId}`);
      }
    }
  }
  volume.chunks.reset(chunks);
}

function requireWholeDevice(device: BlockDevice, item: DeviceItem): void {
  if (device.size >= item.totalBytes) return;
  throw new BtrfsError(
    'EINVAL',
    `the device is cut short: it has ${device.size} bytes, but the volume needs ${item.totalBytes} ` +
      `(${formatSize(item.totalBytes)})`,
  );
}
