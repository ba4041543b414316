import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import { decodeGptEntries, decodeGptHeader, decodeMbr, type Partition } from '../format/partition-table.js';
import { readPadded } from './read-padded.js';

const GPT_SECTOR_SIZES = [512, 4096];
const FIRST_LOGICAL = 5;
/** As many as Linux gives one disk. It also ends a chain that loops. */
const MOST_PARTITIONS = 256;

/** The partitions of a disk; none if it has no table. */
export async function readPartitions(device: BlockDevice): Promise<Partition[]> {
  const slots = decodeMbr(await readPadded(device, 0, DEVICE_SECTOR));
  const protective = slots.some(({ kind }) => kind === 'protective');
  // A GPT that an ordinary MBR has replaced may still be there, and is stale.
  if (protective || slots.every(({ kind }) => kind === 'empty')) {
    const partitions = await readGpt(device);
    if (partitions || !protective) return partitions ?? [];
    throw new BtrfsError('EUCLEAN', 'both copies of the GPT partition table are damaged, or the image is cut short');
  }
  const partitions = slots.flatMap(({ kind, first, count }, index) =>
    kind === 'data' ? mbrPartition(index + 1, first, count) : [],
  );
  const extended = slots.find(({ kind }) => kind === 'extended');
  return extended ? [...partitions, ...(await readLogical(device, extended.first))] : partitions;
}

function mbrPartition(number: number, first: number, count: number): Partition {
  return { number, start: first * DEVICE_SECTOR, size: count * DEVICE_SECTOR, name: '' };
}

/** Each record places its partition from itself, and the next record from the first. */
async function readLogical(device: BlockDevice, base: number): Promise<Partition[]> {
  const partitions: Partition[] = [];
  const seen = new Set<number>();
  for (let record = base; !seen.has(record) && seen.size < MOST_PARTITIONS;) {
    seen.add(record);
    const slots = decodeMbr(await readPadded(device, record * DEVICE_SECTOR, DEVICE_SECTOR));
    const data = slots.find(({ kind }) => kind === 'data');
    if (data) partitions.push(mbrPartition(FIRST_LOGICAL + partitions.length, record + data.first, data.count));
    record = base + (slots.find(({ kind }) => kind === 'extended')?.first ?? 0);
  }
  return partitions;
}

/** The table at the disk's start, or failing that its copy at the end. */
async function readGpt(device: BlockDevice): Promise<Partition[] | undefined> {
  for (const backup of [false, true]) {
    for (const sectorSize of GPT_SECTOR_SIZES) {
      const number = backup ? Math.max(1, Math.floor(device.size / sectorSize) - 1) : 1;
      const header = decodeGptHeader(await readPadded(device, number * sectorSize, sectorSize), number);
      if (!header) continue;
      const entries = await readPadded(device, header.entriesAt, header.count * header.entrySize);
      const partitions = decodeGptEntries(entries, header, sectorSize);
      if (partitions) return partitions.slice(0, MOST_PARTITIONS);
    }
  }
  return undefined;
}
