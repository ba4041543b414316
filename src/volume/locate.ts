// Finds the volume in what people have: a bare volume, a whole disk, or something else that deserves a clear refusal.

import { BtrfsError } from '../base/errors.js';
import { ignore } from '../base/promises.js';
import { formatSize } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { WindowDevice } from '../device/window-device.js';
import type { Partition } from '../format/partition-table.js';
import { type Contents, recognise, SIGNATURE_BYTES } from '../format/signatures.js';
import { readPadded } from './read-padded.js';

/** A partition, and what it holds. */
interface Surveyed extends Partition {
  readonly device: BlockDevice;
  readonly contents: Contents | undefined;
}

/** For each device, the part that holds btrfs: all of it, its one btrfs partition, or the one that is asked for. */
export async function locateVolumes(devices: readonly BlockDevice[], partition?: number): Promise<BlockDevice[]> {
  const located: BlockDevice[] = [];
  for (const device of devices) {
    located.push(await (partition === undefined ? locate(device, true) : locateIn(device, partition)));
  }
  return located;
}

/** One partition of a disk, whatever it holds. */
export async function openPartition(device: BlockDevice, number: number): Promise<BlockDevice> {
  const partitions = await survey(device);
  const found = partitions.find((partition) => partition.number === number);
  if (found) return found.device;
  const known = partitions.length > 0 ? `the disk has ${describeAll(partitions)}` : 'the image has no partitions';
  throw new BtrfsError('ENOENT', `there is no partition ${number}: ${known}`);
}

async function locateIn(device: BlockDevice, partition: number): Promise<BlockDevice> {
  return locate(await openPartition(device, partition), false, `partition ${partition}`);
}

async function locate(device: BlockDevice, mayBeDisk: boolean, subject = 'it'): Promise<BlockDevice> {
  // Where the start is unreadable or means nothing, a later copy of the superblock may still serve.
  const start = await readPadded(device, 0, SIGNATURE_BYTES).catch(ignore);
  const contents = start && recognise(start);
  if (!start || contents?.isBtrfs) return device;
  if (contents && !contents.partitioned) throw refusal(subject, contents);
  const partitions = contents && mayBeDisk ? await survey(device) : [];
  if (partitions.length > 0) return chooseAmong(partitions);
  if (device.size >= SIGNATURE_BYTES) return device;
  const state = device.size === 0 ? 'is empty' : `is cut short or too small: it has ${formatSize(device.size)}`;
  throw new BtrfsError('EINVAL', `not a btrfs volume: ${subject} ${state}`);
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

async function survey(whole: BlockDevice): Promise<Surveyed[]> {
  const surveyed: Surveyed[] = [];
  const { readPartitions } = await import('./partitions.js');
  for (const partition of await readPartitions(whole)) {
    const size = Math.max(0, Math.min(partition.size, whole.size - partition.start));
    const device = new WindowDevice(whole, partition.start, size);
    surveyed.push({ ...partition, device, contents: recognise(await readPadded(device, 0, SIGNATURE_BYTES)) });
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
