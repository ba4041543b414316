// The devices and format of a run's volume.
import { PowerSupply, SimulatedDisk } from 'btrfs-ts/testing';
import { hasSuperblockMagic, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../../dist/format/superblock.js';

/** Where a superblock has its generation, and the id of its own device. */
const GENERATION_AT = 72;
const DEVICE_ID_AT = 201;
/** Blank disks, for adding and replacing. */
export const SPARES = 2;

/** With `mirrored`, any one device can be left out even after a power cut. Parity may then be out of date. */
export const LAYOUTS = {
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

export function chooseFormat(pick, { data, metadata }, { tight }) {
  const features = {
    mixedGroups: data === metadata && pick.chance(0.2),
    skinnyMetadata: pick.chance(0.8),
    noHoles: pick.chance(0.7),
    freeSpaceTree: pick.chance(0.8),
  };
  features.blockGroupTree = features.noHoles && features.freeSpaceTree && pick.chance(0.3);
  const nodeSize = features.mixedGroups || tight || pick.chance(0.9) ? '4K' : '16K';
  const checksum = pick.weighted({ crc32c: 94, xxhash: 4, sha256: 1, blake2: 1 });
  return { features, data, metadata, nodeSize, checksum };
}

/** Disks that lose power together. */
export function newDisks(count, size, options) {
  const power = new PowerSupply();
  return Array.from({ length: count }, () => new SimulatedDisk(size, { ...options, power }));
}

export function copiesOf(disks) {
  const power = new PowerSupply();
  return disks.map((disk) => disk.clone({ power }));
}

/** The disks that a user would give to a mount: those with a superblock, and of a replaced pair the newer or either. */
export async function membersOf(disks) {
  const byId = new Map();
  const bytes = Buffer.alloc(SUPERBLOCK_SIZE);
  for (const disk of disks) {
    if (disk.writtenRanges?.().length === 0) continue;
    // A copy has no planned faults.
    await (disk.clone?.() ?? disk).read(bytes, SUPERBLOCK_OFFSETS[0]);
    const id = bytes.readUInt32LE(DEVICE_ID_AT);
    const lead = bytes.readUInt32LE(GENERATION_AT) - (byId.get(id)?.generation ?? 0);
    if (!hasSuperblockMagic(bytes) || lead < 0 || (lead === 0 && bytes[0] & 1)) continue;
    byId.set(id, { disk, generation: bytes.readUInt32LE(GENERATION_AT) });
  }
  return [...byId.values()].map(({ disk }) => disk);
}
