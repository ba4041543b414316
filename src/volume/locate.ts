// Finds the volume on a device. The code for anything but a bare volume is loaded on demand.

import { isZero } from '../base/bytes.js';
import { ignore } from '../base/promises.js';
import type { BlockDevice } from '../device/block-device.js';
import { hasSuperblockMagic, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../format/superblock.js';
import type { PartitionChoice } from './disk-contents.js';
import { readPadded } from './read-padded.js';

/** For each device, the part that holds btrfs: all of it, its one btrfs partition, or the one that is asked for. */
export async function locateVolumes(devices: readonly BlockDevice[], choice: PartitionChoice): Promise<BlockDevice[]> {
  const located: BlockDevice[] = [];
  for (const device of devices) located.push(await locate(await openPartition(device, choice), choice));
  return located;
}

/** The chosen partition of a disk, whatever it holds, or the whole disk if none is chosen. */
export async function openPartition(device: BlockDevice, choice: PartitionChoice): Promise<BlockDevice> {
  if (choice.partition === undefined) return device;
  return (await import('./disk-contents.js')).findPartition(device, choice.partition, choice);
}

async function locate(device: BlockDevice, choice: PartitionChoice): Promise<BlockDevice> {
  const [first] = SUPERBLOCK_OFFSETS;
  const start = await readPadded(device, 0, first + SUPERBLOCK_SIZE).catch(ignore);
  // Where the start is unreadable, a later copy of the superblock may still serve.
  if (!start || (isZero(start.subarray(0, first)) && hasSuperblockMagic(start.subarray(first)))) return device;
  return (await import('./disk-contents.js')).findVolume(device, start, choice);
}
