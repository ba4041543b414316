// The devices of a run's volume.
import { viewOf } from '../../base/bytes.js';
import type { Size } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { Profile } from '../../format/chunk.js';
import { hasSuperblockMagic, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../../format/superblock.js';
import { PowerSupply } from '../power-supply.js';
import { SimulatedDisk, type SimulatedDiskOptions } from '../simulated-disk.js';

/** Where a superblock has its generation, and the id of its own device. */
const GENERATION_AT = 72;
const DEVICE_ID_AT = 201;
/** Blank disks, for adding and replacing. */
export const SPARES = 2;

/** How a volume lies on its devices. */
export interface Layout {
  /** How often it is drawn. */
  readonly share: number;
  readonly devices: number;
  readonly data: Profile;
  readonly metadata: Profile;
  /** Any one device can be left out even after a power cut. Parity may then be out of date. */
  readonly mirrored?: boolean;
}

/** By name. */
export const LAYOUTS: Readonly<Record<string, Layout>> = {
  single: { share: 12, devices: 1, data: 'single', metadata: 'single' },
  dup: { share: 4, devices: 1, data: 'single', metadata: 'dup' },
  dupData: { share: 1, devices: 1, data: 'dup', metadata: 'dup' },
  raid0: { share: 1, devices: 2, data: 'raid0', metadata: 'raid1' },
  raid1: { share: 2, devices: 2, data: 'raid1', metadata: 'raid1', mirrored: true },
  raid1c3: { share: 0.5, devices: 3, data: 'raid1', metadata: 'raid1c3', mirrored: true },
  raid10: { share: 1, devices: 4, data: 'raid10', metadata: 'raid10', mirrored: true },
  raid5: { share: 1, devices: 3, data: 'raid5', metadata: 'raid5' },
  raid6: { share: 1, devices: 4, data: 'raid6', metadata: 'raid1c4' },
};

/** Disks that lose power together. */
export function newDisks(count: number, size: Size, options?: SimulatedDiskOptions): SimulatedDisk[] {
  const power = new PowerSupply();
  return Array.from({ length: count }, () => new SimulatedDisk(size, { ...options, power }));
}

/** Copies on a supply of their own. */
export function copiesOf(disks: readonly SimulatedDisk[]): SimulatedDisk[] {
  const power = new PowerSupply();
  return disks.map((disk) => disk.clone({ power }));
}

/** The disks that a user would give to a mount: those with a superblock, and of a replaced pair the newer or either. */
export async function membersOf(disks: readonly BlockDevice[]): Promise<BlockDevice[]> {
  const byId = new Map<number, { disk: BlockDevice; generation: number }>();
  const bytes = new Uint8Array(SUPERBLOCK_SIZE);
  const view = viewOf(bytes);
  for (const disk of disks) {
    if (disk instanceof SimulatedDisk && disk.writtenRanges().length === 0) continue;
    // A copy has no planned faults.
    await (disk instanceof SimulatedDisk ? disk.clone() : disk).read(bytes, SUPERBLOCK_OFFSETS[0]);
    const id = view.getUint32(DEVICE_ID_AT, true);
    const lead = view.getUint32(GENERATION_AT, true) - (byId.get(id)?.generation ?? 0);
    if (!hasSuperblockMagic(bytes) || lead < 0 || (lead === 0 && bytes[0] & 1)) continue;
    byId.set(id, { disk, generation: view.getUint32(GENERATION_AT, true) });
  }
  return [...byId.values()].map(({ disk }) => disk);
}
