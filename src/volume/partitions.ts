import { BtrfsError } from '../base/errors.js';
import { MiB } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import {
  decodeGptEntries,
  decodeGptHeader,
  decodeMbr,
  type MbrSlot,
  type Partition,
} from '../format/partition-table.js';
import { recognise, SIGNATURE_BYTES } from '../format/signatures.js';
import type { Task } from '../task/task.js';
import { readPadded } from './read-padded.js';

const GPT_SECTOR_SIZES = [512, 4096, 1024, 2048];
const LARGE_SECTOR = 4096;
const FIRST_LOGICAL = 5;
/** As many as Linux gives one disk. It also ends a chain that loops. */
const MOST_PARTITIONS = 256;

/** The partitions of a disk; none if it has no table. `sectorSize` is for an MBR, which does not record it. */
export function* readPartitions(device: BlockDevice, sectorSize?: number): Task<Partition[]> {
  const slots = decodeMbr(yield* readPadded(device, 0, DEVICE_SECTOR));
  const protective = slots.some(({ kind }) => kind === 'protective');
  // A GPT that an ordinary MBR has replaced may still be there, and is stale.
  if (protective || slots.every(({ kind }) => kind === 'empty')) {
    const partitions = yield* readGpt(device);
    if (partitions || !protective) return partitions ?? [];
    throw new BtrfsError('EUCLEAN', 'both copies of the GPT partition table are damaged, or the image is cut short');
  }
  const unit = sectorSize ?? (yield* inferSectorSize(device, slots));
  const partitions = slots.flatMap(({ kind, first, count }, index) =>
    kind === 'data' ? mbrPartition(index + 1, first, count, unit) : [],
  );
  const extended = slots.find(({ kind }) => kind === 'extended');
  return extended ? [...partitions, ...(yield* readLogical(device, extended.first, unit))] : partitions;
}

function mbrPartition(number: number, first: number, count: number, unit: number): Partition {
  return { number, start: first * unit, size: count * unit, name: '' };
}

/** The size of the sectors that an MBR counts in. A wrong guess would put one partition inside another, so none is made. */
function* inferSectorSize(device: BlockDevice, all: readonly MbrSlot[]): Task<number> {
  const slots = all.filter(({ kind }) => kind !== 'empty');
  const start = LARGE_SECTOR * Math.min(...slots.map(({ first }) => first));
  const end = LARGE_SECTOR * Math.max(...slots.map(({ first, count }) => first + count));
  const largeFits = end <= device.size;
  // What partitioning tools do unless told otherwise: they begin at 1 MiB, and go on to the disk's last MiB.
  const usualForLarge = largeFits && start === MiB && device.size - end <= MiB;
  const large = usualForLarge || (yield* findsSignature(device, slots, LARGE_SECTOR, DEVICE_SECTOR));
  if (!large && !largeFits) return DEVICE_SECTOR;
  const small = yield* findsSignature(device, slots, DEVICE_SECTOR, LARGE_SECTOR);
  if (small && !(large && largeFits)) return DEVICE_SECTOR;
  if (large && largeFits && !small) return LARGE_SECTOR;
  const reason = 'it is unclear whether the MBR partition table counts in sectors of 512 or of 4096 bytes';
  throw new BtrfsError('EINVAL', `${reason}: say which with \`diskSectorSize\``);
}

/** Whether anything that we know begins where only sectors of `unit` bytes put a partition. */
function* findsSignature(
  device: BlockDevice,
  slots: readonly MbrSlot[],
  unit: number,
  otherUnit: number,
): Task<boolean> {
  for (const { first } of slots) {
    if (slots.some((other) => other.first * otherUnit === first * unit)) continue;
    if (recognise(yield* readPadded(device, first * unit, SIGNATURE_BYTES))) return true;
  }
  return false;
}

/** Each record places its partition from itself, and the next record from the first. */
function* readLogical(device: BlockDevice, base: number, unit: number): Task<Partition[]> {
  const partitions: Partition[] = [];
  const seen = new Set<number>();
  for (let record = base; !seen.has(record) && seen.size < MOST_PARTITIONS;) {
    seen.add(record);
    const slots = decodeMbr(yield* readPadded(device, record * unit, DEVICE_SECTOR));
    const data = slots.find(({ kind }) => kind === 'data');
    if (data) partitions.push(mbrPartition(FIRST_LOGICAL + partitions.length, record + data.first, data.count, unit));
    record = base + (slots.find(({ kind }) => kind === 'extended')?.first ?? 0);
  }
  return partitions;
}

/** The table at the disk's start, or failing that its copy at the end. */
function* readGpt(device: BlockDevice): Task<Partition[] | undefined> {
  for (const backup of [false, true]) {
    for (const sectorSize of GPT_SECTOR_SIZES) {
      const number = backup ? Math.max(1, Math.floor(device.size / sectorSize) - 1) : 1;
      const header = decodeGptHeader(yield* readPadded(device, number * sectorSize, sectorSize), number);
      if (!header) continue;
      const entries = yield* readPadded(device, header.entriesAt, header.count * header.entrySize);
      const partitions = decodeGptEntries(entries, header, sectorSize);
      if (partitions) return partitions.slice(0, MOST_PARTITIONS);
    }
  }
  return undefined;
}
