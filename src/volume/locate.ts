// Finds the volume on a device.

import { isZero } from '../base/bytes.js';
import { ignore } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { hasSuperblockMagic, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../format/superblock.js';
import { OnDemand } from '../task/on-demand.js';
import { orElse, type Task } from '../task/task.js';
import type { PartitionChoice } from './disk-contents.js';
import { readPadded } from './read-padded.js';

/** The code that looks into anything but a bare volume. */
export const diskContents = new OnDemand(() => import('./disk-contents.js'));

/** For each device, the part that holds btrfs: all of it, its one btrfs partition, or the one that is asked for. */
export function* locateVolumes(devices: readonly BlockDevice[], choice: PartitionChoice): Task<BlockDevice[]> {
  const located: BlockDevice[] = [];
  for (const device of devices) located.push(yield* locate(yield* openPartition(device, choice), choice));
  return located;
}

/** The chosen partition of a disk, whatever it holds, or the whole disk if none is chosen. */
export function* openPartition(device: BlockDevice, choice: PartitionChoice): Task<BlockDevice> {
  if (choice.partition === undefined) return device;
  return yield* (yield* diskContents).findPartition(device, choice.partition, choice);
}

function* locate(device: BlockDevice, choice: PartitionChoice): Task<BlockDevice> {
  const [first] = SUPERBLOCK_OFFSETS;
  const start = yield* orElse(readPadded(device, 0, first + SUPERBLOCK_SIZE), ignore);
  // Where the start is unreadable, a later copy of the superblock may still serve.
  if (!start || (isZero(start.subarray(0, first)) && hasSuperblockMagic(start.subarray(first)))) return device;
  return yield* (yield* diskContents).findVolume(device, start, choice);
}
