import { isZero } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import { alignDown, formatSize } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import type { DeviceItem } from '../format/device-item.js';
import { identifyContents, SIGNATURE_BYTES } from '../format/signatures.js';
import { DEVICE_RESERVED_BYTES } from '../format/superblock.js';
import { Member } from '../volume/member.js';
import { wipeSuperblocks } from '../volume/superblock-io.js';
import type { Volume } from '../volume/volume.js';

/** Refuses a device that is read-only, or that without `force` holds a file system. */
export async function requireBlank(member: Member, force: boolean): Promise<void> {
  if (member.device?.readOnly) throw new BtrfsError('EROFS', 'the device is read-only');
  const start = new Uint8Array(SIGNATURE_BYTES);
  if (!force) await member.read(start, 0);
  const contents = identifyContents(start);
  if (contents) throw new BtrfsError('EEXIST', `the device holds ${contents}: pass \`force\` to overwrite it`);
}

/**
 * Clears both ends of a device, or tools would take it for what it was. MD RAID, ZFS and GPT have signatures at the
 * far one, which stays sparse if it is blank.
 */
export async function wipeSignatures(member: Member, size: number): Promise<void> {
  const bytes = new Uint8Array(DEVICE_RESERVED_BYTES);
  const tail = alignDown(size, DEVICE_SECTOR) - bytes.length;
  await member.write(bytes, 0);
  await member.read(bytes, tail);
  if (!isZero(bytes)) await member.write(bytes.fill(0), tail);
}

/** Checks a device that is to join a volume as `item`, and clears it of old signatures. */
export async function prepareDevice(
  volume: Volume,
  device: BlockDevice,
  item: DeviceItem,
  least: number,
  force: boolean,
): Promise<Member> {
  if (device.size < least) {
    throw new BtrfsError(
      'ENOSPC',
      `the device is too small: it has ${device.size} bytes, and needs ${least} (${formatSize(least)})`,
    );
  }
  const member = new Member(device, item, volume.queue);
  await requireBlank(member, force);
  await wipeSignatures(member, device.size);
  await wipeSuperblocks(member, device.size);
  return member;
}
