// Volumes of several devices, and ways to harm them.
import { mkfs } from 'btrfs-ts';
import { PowerSupply, SimulatedDisk } from 'btrfs-ts/testing';
import { expect } from 'vitest';
import { ChunkType } from '../../src/format/chunk.js';
import { SUPERBLOCK_OFFSETS } from '../../src/format/superblock.js';
import { openVolume } from '../../src/transaction/open-volume.js';
import { runAlone } from './tasks.js';
import { mountForTest, noise, prose } from './volume.js';

export const SECTOR = 4096;
export const CLEAN = { corrected: 0, correctable: 0, uncorrectable: 0, mismatches: 0, skippedBytes: 0 };

/** For each profile, a usual number of devices, and how many of them it can always lose. */
export const SHAPES = {
  single: { count: 2, tolerance: 0 },
  dup: { count: 1, tolerance: 0 },
  raid0: { count: 3, tolerance: 0 },
  raid1: { count: 2, tolerance: 1 },
  raid1c3: { count: 3, tolerance: 2 },
  raid1c4: { count: 4, tolerance: 3 },
  raid10: { count: 4, tolerance: 1 },
  raid5: { count: 3, tolerance: 1 },
  raid6: { count: 4, tolerance: 2 },
};

/** A mounted, empty volume on simulated disks that share a power supply. Device `i` has the id `i + 1`. */
export async function newArray(profile, { count = SHAPES[profile].count, size = '64M', format, options, disk } = {}) {
  const power = new PowerSupply();
  const disks = Array.from({ length: count }, () => new SimulatedDisk(size, { power, ...disk }));
  await mkfs(disks, { data: profile, metadata: profile, ...format });
  return { disks, fs: await mountForTest(disks, options) };
}

/** An inline file, parts of a stripe and of a row, and several rows. */
export function sampleFiles(seed = 1) {
  const lengths = [700, 5000, 70_000, 40_000, 400_001];
  return new Map(lengths.map((length, i) => [`/sample-${seed}-${i}`, (i === 3 ? prose : noise)(length, seed + i)]));
}

export async function writeFiles(fs, files) {
  for (const [path, bytes] of files) await fs.writeFile(path, bytes);
  await fs.sync();
  return files;
}

export async function expectFiles(fs, files, when = '') {
  for (const [path, bytes] of files) expect((await fs.readFile(path)).equals(bytes), `${path} ${when}`).toBe(true);
}

/** Mounts the devices read-only, however few they are, and compares the files. */
export async function expectFilesOn(devices, files, when) {
  const fs = await mountForTest(devices, { readOnly: true, degraded: true });
  await expectFiles(fs, files, when);
  await fs.unmount();
}

/** Every choice of `size` items. */
export function subsets(items, size) {
  if (size === 0) return [[]];
  return items.flatMap((item, i) => subsets(items.slice(i + 1), size - 1).map((rest) => [item, ...rest]));
}

export async function chunksOf(devices) {
  return (await runAlone(openVolume(devices, 1 << 20, { degraded: true }))).store.volume.chunks.all;
}

/** The offsets of the sectors that have been written, superblocks aside. */
export function writtenSectors(disk) {
  return disk
    .writtenRanges()
    .flatMap(({ offset, length }) => Array.from({ length: length / SECTOR }, (_, i) => offset + i * SECTOR))
    .filter((offset) => offset >= 1 << 20 && !SUPERBLOCK_OFFSETS.includes(offset));
}

/** Every place where these bytes start a sector, found without the engine's help. */
export async function findSectors(disks, bytes) {
  const [wanted, sector] = [bytes.subarray(0, SECTOR), Buffer.alloc(SECTOR)];
  const places = [];
  for (const disk of disks) {
    for (const offset of writtenSectors(disk)) {
      await disk.read(sector, offset);
      if (sector.equals(wanted)) places.push({ disk, offset, id: disks.indexOf(disk) + 1 });
    }
  }
  return places;
}

/** Whether an offset of a device lies in a chunk of tree blocks. */
export function holdsMetadata(chunks, id, offset) {
  const starts = chunks.flatMap(({ type, stripes }) => stripes.map((stripe) => ({ type, ...stripe })));
  const before = starts.filter((stripe) => stripe.deviceId === id && stripe.offset <= offset);
  return before.reduce((last, next) => (next.offset > last.offset ? next : last)).type !== ChunkType.DATA;
}

/** Makes every request fail, until `setFaults()`. */
export function unplug(disk) {
  disk.inject('fail', { times: Infinity });
}
