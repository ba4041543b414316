// Looks into a device that is no bare volume: a whole disk, or something else that deserves a clear refusal.

import { BtrfsError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { WindowDevice } from '../device/window-device.js';
import type { Partition } from '../format/partition-table.js';
import { type Contents, recognise, SIGNATURE_BYTES } from '../format/signatures.js';
import { SUPERBLOCK_OFFSETS } from '../format/superblock.js';
import type { Task } from '../task/task.js';
import { readPartitions } from './partitions.js';
import { readPadded } from './read-padded.js';

/** A partition, and what it holds. */
interface Surveyed extends Partition {
  readonly device: BlockDevice;
  readonly contents: Contents | undefined;
}

/** Which part of a whole disk is meant. */
export interface PartitionChoice {
  readonly partition?: number;
  readonly diskSectorSize?: number;
  /** Takes a volume that spans the disk even if it seems to have been replaced. */
  readonly rescue?: boolean;
}

/** One partition of a disk, whatever it holds. */
export function* findPartition(device: BlockDevice, number: number, choice: PartitionChoice): Task<BlockDevice> {
  const partitions = yield* survey(device, choice);
  const found = partitions.find((partition) => partition.number === number);
  if (found) return found.device;
  const known = partitions.length > 0 ? `the disk has ${describeAll(partitions)}` : 'the image has no partitions';
  throw new BtrfsError('ENOENT', `there is no partition ${number}: ${known}`);
}

/** The part of a device that holds btrfs, given its first {@link SIGNATURE_BYTES}. */
export function* findVolume(device: BlockDevice, start: Uint8Array, choice: PartitionChoice): Task<BlockDevice> {
  const mayBeDisk = choice.partition === undefined;
  const subject = mayBeDisk ? 'it' : `partition ${choice.partition}`;
  const contents = recognise(start);
  if (contents?.isBtrfs && !choice.rescue) yield* requireNotReplaced(device, start, choice, subject);
  if (contents?.isBtrfs) return device;
  if (contents && !contents.partitioned) throw refusal(subject, contents);
  const partitions = contents && mayBeDisk ? yield* survey(device, choice) : [];
  if (partitions.length > 0) return chooseAmong(partitions);
  // Where the start means nothing, a later copy of the superblock may still serve.
  if (device.size >= SIGNATURE_BYTES) return device;
  const state = device.size === 0 ? 'is empty' : `is cut short or too small: it has ${formatSize(device.size)}`;
  throw new BtrfsError('EINVAL', `not a btrfs volume: ${subject} ${state}`);
}

/** Making a volume clears what lies before its superblock, so whatever is found there is newer than the volume. */
function* requireNotReplaced(
  device: BlockDevice,
  start: Uint8Array,
  choice: PartitionChoice,
  subject: string,
): Task<void> {
  const newer = recognise(start.subarray(0, SUPERBLOCK_OFFSETS[0]));
  if (!newer) return;
  const ifInUse = 'If that volume is the one in use, read it with `rescue`, or erase the other signature with `wipefs`';
  if (!newer.partitioned) {
    throw new BtrfsError('EINVAL', `${subject} is ${newer.name}, over what is left of a btrfs volume. ${ifInUse}`);
  }
  // A boot loader leaves a table with no partitions.
  const partitions = choice.partition === undefined ? yield* survey(device, choice) : [];
  if (partitions.length === 0) return;
  const found = `the disk has ${newer.name} over what is left of a btrfs volume`;
  throw new BtrfsError('EINVAL', `${found}, so choose with \`partition\`: ${describeAll(partitions)}. ${ifInUse}`);
}

function refusal(subject: string, { name, advice }: Contents): BtrfsError {
  const way = advice === undefined ? '' : `: ${advice}`;
  if (name.includes('zoned')) return new BtrfsError('ENOTSUP', `${subject} is ${name}${way}`);
  return new BtrfsError('EINVAL', `not a btrfs volume: ${subject} is ${name}${way}`);
}

function chooseAmong(partitions: readonly Surveyed[]): BlockDevice {
  const candidates = partitions.filter(({ contents }) => contents?.isBtrfs);
  if (candidates.length === 1) return candidates[0].device;
  if (candidates.length > 1) {
    const reason = `several partitions are btrfs, so choose one with \`partition\`: ${describeAll(candidates)}`;
    throw new BtrfsError('EINVAL', reason);
  }
  const advice = partitions.find(({ contents }) => contents?.advice)?.contents?.advice;
  const way = advice === undefined ? '' : `; to look inside, ${advice}`;
  throw new BtrfsError('EINVAL', `no partition is btrfs: the disk has ${describeAll(partitions)}${way}`);
}

function* survey(whole: BlockDevice, { diskSectorSize }: PartitionChoice): Task<Surveyed[]> {
  const surveyed: Surveyed[] = [];
  for (const partition of yield* readPartitions(whole, diskSectorSize)) {
    const size = Math.max(0, Math.min(partition.size, whole.size - partition.start));
    const device = new WindowDevice(whole, partition.start, size);
    surveyed.push({ ...partition, device, contents: recognise(yield* readPadded(device, 0, SIGNATURE_BYTES)) });
  }
  return surveyed;
}

function describeAll(partitions: readonly Surveyed[]): string {
  const describe = ({ number, name, size, device, contents }: Surveyed): string => {
    const facts = [name && `'${name}'`, formatSize(size), contents?.name, device.size < size && 'cut short'];
    return `partition ${number} (${facts.filter(Boolean).join(', ')})`;
  };
  return partitions.map(describe).join(', ');
}
