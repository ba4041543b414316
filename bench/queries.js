// Fiemap, backrefs and disk usage through the public API with default options, beside Linux on the same image. Linux is
// timed inside its ioctls, and we with a loop that takes every result. Warm is the best of several rounds, each after a
// change in memory that makes us forget what the last one learned. Cold follows a drop of the host's caches and, for us, a new mount. Arguments pick images by name.
import { deepStrictEqual } from 'node:assert';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { mount, OverlayDevice } from 'btrfs-ts';
import { FileDevice } from 'btrfs-ts/node';
import { btrfs } from '../test/support/btrfs-progs.js';
import { withLinuxMount } from '../test/support/linux.js';
import { buildIoctls } from './support/ioctls.js';
import { compressed, manyFiles, overwritten, sparse, underSnapshots } from './support/query-images.js';
import { best, dropCaches, linuxCanMount, medianPair, report, timed, withScratch } from './support/report.js';

const FILE = '/live/file';
const MiB = 1 << 20;
const WARM_ROUNDS = 10;
const COLD_ROUNDS = 2;

async function withOurMount(image, work, options) {
  const device = await FileDevice.open(image, { readOnly: true });
  const fs = await mount(new OverlayDevice(device), options);
  try {
    return await work(fs);
  } finally {
    await fs.unmount();
    await device.close();
  }
}

const timeAfterChange = async (fs, work) => {
  await fs.utimes('/', 0, 0);
  await fs.sync();
  return timed(work);
};

/** `ours(fs)` does the work, and `theirs(rounds)` gives Linux's best milliseconds. `scale` turns those into `unit`s. */
async function compareWarm(workload, image, { ours, theirs, atMost, scale = 1, ...labels }) {
  const warm = await withOurMount(image, (fs) => best(WARM_ROUNDS + 1, () => timeAfterChange(fs, () => ours(fs))));
  report(`${workload}, warm`, { ours: warm * scale, theirs: (await theirs(WARM_ROUNDS)) * scale, atMost, ...labels });
}

async function compare(workload, image, contest) {
  await compareWarm(workload, image, contest);
  const { ours, theirs, scale = 1, unit, peer } = contest;
  const cold = await best(COLD_ROUNDS, async () => ({
    ours: scale * (await withOurMount(image, (fs) => (dropCaches(), timed(() => ours(fs))))),
    theirs: scale * (dropCaches(), await theirs(1)),
  }));
  report(`${workload}, cold`, { ...cold, atMost: 1, unit, peer });
}

async function streamExtents(fs, range) {
  let bytes = 0;
  for await (const extent of fs.fiemap(FILE, range)) bytes += extent.length;
  return bytes;
}

async function measureFiemap({ ioctls, image, directory }, workload, atMost) {
  const ask = (rounds) => ioctls.fiemap([{ path: join(directory, FILE) }], rounds);
  deepStrictEqual([await withOurMount(image, (fs) => fs.fiemap(FILE).toArray())], (await ask(1)).answers);
  const theirs = async (rounds) => (await ask(rounds)).milliseconds;
  await compare(`fiemap, ${workload}`, image, { ours: streamExtents, theirs, atMost });
}

/** Each call of a round asks about another extent, far from the one before; and then always about the same one. */
async function measureInodes({ ioctls, image, directory }, workload) {
  const addresses = await withOurMount(image, async (fs) => {
    const extents = await fs.fiemap(FILE).toArray();
    return Array.from({ length: 2000 }, (_, i) => extents[(i * 40_507) % extents.length].address);
  });
  const answers = await withOurMount(image, (fs) => Promise.all(addresses.map((at) => fs.backrefs.inodes(at))));
  deepStrictEqual(answers, (await ioctls.inodes(directory, addresses)).answers);
  const contest = (list) => ({
    async ours(fs) {
      for (const address of list) await fs.backrefs.inodes(address);
    },
    theirs: async (rounds) => (await ioctls.inodes(directory, list, { rounds })).milliseconds,
    ...{ atMost: 0.5, unit: 'µs', scale: 1000 / list.length },
  });
  await compare(`inodes, ${workload}`, image, contest(addresses));
  await compareWarm(
    `inodes of one address again and again, ${workload}`,
    image,
    contest(addresses.map(() => addresses[1])),
  );
}

/**
 * With a cache that holds a fraction of even the smaller range. That is timed as the mean of the file's ten tenths, so
 * that both sides last as long and meet the same changes in the machine's speed.
 */
async function measureStreaming({ image }) {
  const cacheSize = 2 * MiB;
  const timeOf = async (fs, parts) => {
    const length = (40 * 1024 * MiB) / parts;
    let total = 0;
    for (let part = 0; part < parts; part++) {
      total += await timeAfterChange(fs, () => streamExtents(fs, { start: part * length, length }));
    }
    return total / parts;
  };
  const times = await withOurMount(image, (fs) => medianPair(11, (whole) => timeOf(fs, whole ? 1 : 10)), { cacheSize });
  report('streaming ten times the extents', { ...times, peer: 'the time for a tenth', atMost: 12 });

  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const inUse = () => {
    // The memory of buffers comes back only with the second collection.
    for (let i = 0; i < 2; i++) collect();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return (heapUsed + arrayBuffers) / MiB;
  };
  const peakOf = async (fs) => {
    const before = inUse();
    let [most, count] = [0, 0];
    for await (const batch of fs.fiemap(FILE).batches()) if (batch && ++count % 8 === 0) most = Math.max(most, inUse());
    return most - before;
  };
  const peak = await withOurMount(image, peakOf, { cacheSize: 16 * MiB });
  report('memory held while streaming', { ours: peak, theirs: 16, peer: 'the cache budget', unit: 'MiB' });
}

async function measureUsage({ image, directory }) {
  const ask = () => btrfs('filesystem', 'du', '--summarize', '--raw', join(directory, 'live'));
  const { total, exclusive, shared } = await withOurMount(image, (fs) => fs.diskUsage('/live'));
  deepStrictEqual([total, exclusive, shared], (await ask()).match(/\b\d+ /g).map(Number));
  const ours = (fs) => fs.diskUsage('/live');
  const theirs = (rounds) => best(Math.min(rounds, 3), () => timed(ask));
  await compare('disk usage, 100,000 files under 20 snapshots', image, {
    ours,
    theirs,
    atMost: 0.2,
    peer: 'btrfs-progs',
  });
}

const fiemap = (workload, atMost) => (setting) => measureFiemap(setting, workload, atMost);
const inodes = (workload) => (setting) => measureInodes(setting, workload);
const PLAN = {
  sparse: [sparse, fiemap('131,072 extents', 0.5), inodes('1 owner')],
  'sparse-100': [underSnapshots(sparse, 100), fiemap('131,072 extents under 100 snapshots', 0.1), inodes('101 owners')],
  // Linux is at its best where the snapshots are all alike. No target was set for that.
  'sparse-100-alike': [underSnapshots(sparse, 100, 'beside'), fiemap('131,072 extents under 100 equal snapshots')],
  overwritten: [overwritten, fiemap('1 GiB overwritten', 0.5)],
  'overwritten-100': [underSnapshots(overwritten, 100), fiemap('1 GiB overwritten under 100 snapshots', 0.5)],
  lzo: [compressed, fiemap('40 GiB of LZO', 0.5), measureStreaming],
  'lzo-1': [underSnapshots(compressed, 1), fiemap('40 GiB of LZO under 1 snapshot', 0.5)],
  files: [manyFiles, measureUsage],
};

if (linuxCanMount('queries')) {
  await withScratch(async (scratch) => {
    const ioctls = await buildIoctls(scratch);
    for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PLAN)) {
      const [makeImage, ...measures] = PLAN[name];
      const image = await makeImage();
      await withLinuxMount(image, 'ro', async (directory) => {
        for (const measure of measures) await measure({ ioctls, image, directory });
      });
    }
  });
}
