import { isZero } from '../base/bytes.js';
import { BtrfsError, reasonOf } from '../base/errors.js';
import { alignDown, formatSize } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import type { FileServices } from '../files/memory/services.js';
import type { DeviceItem } from '../format/device-item.js';
import { identifyContents, SIGNATURE_BYTES } from '../format/signatures.js';
import { DEVICE_RESERVED_BYTES } from '../format/superblock.js';
import type { Task } from '../task/task.js';
import { Member } from '../volume/member.js';
import { wipeSuperblocks } from '../volume/superblock-io.js';
import type { Volume } from '../volume/volume.js';
import { requireUsableDevice } from './usable-device.js';

/** Refuses a device that is read-only, or that without `force` holds a file system. */
export function* requireBlank(member: Member, force: boolean): Task<void> {
  if (member.device?.readOnly) throw new BtrfsError('EROFS', 'the device is read-only');
  const start = new Uint8Array(SIGNATURE_BYTES);
  if (!force) yield* member.read(start, 0);
  const contents = identifyContents(start);
  if (contents) throw new BtrfsError('EEXIST', `the device holds ${contents}: pass \`force\` to overwrite it`);
}

/**
 * Clears both ends of a device, or tools would take it for what it was. MD RAID, ZFS and GPT have signatures at the
 * far one, which stays sparse if it is blank.
 */
export function* wipeSignatures(member: Member, size: number): Task<void> {
  const bytes = new Uint8Array(DEVICE_RESERVED_BYTES);
  const tail = alignDown(size, DEVICE_SECTOR) - bytes.length;
  yield* member.write(bytes, 0);
  yield* member.read(bytes, tail);
  if (!isZero(bytes)) yield* member.write(bytes.fill(0), tail);
}

/** Checks a device that is to join a volume as `item`, and clears it of old signatures. */
export function* prepareDevice(
  volume: Volume,
  device: BlockDevice,
  item: DeviceItem,
  least: number,
  force: boolean,
): Task<Member> {
  requireUsableDevice(device);
  if (device.size < least) {
    throw new BtrfsError(
      'ENOSPC',
      `the device is too small: it has ${device.size} bytes, and needs ${least} (${formatSize(least)})`,
    );
  }
  const member = new Member(device, item, volume.queue);
  yield* requireBlank(member, force);
  yield* wipeSignatures(member, device.size);
  yield* wipeSuperblocks(member, device.size);
  return member;
}

/** Wipes the superblocks of a device that has left the volume. Failing is a common reason to leave, so that only warns. */
export function* retireDevice(member: Member, size: number, mount: Pick<FileServices, 'warn'>): Task<void> {
  try {
    yield* wipeSuperblocks(member, size);
  } catch (error) {
    const danger = 'it may still be taken for a part of the volume: wipe it, or keep it away from the others';
    mount.warn(`a device that stood as ${member.name} could not be wiped (${reasonOf(error)}), so ${danger}`);
  }
}
