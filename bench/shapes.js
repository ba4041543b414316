// How queries grow on the hard shapes, which the builders of `btrfs-ts/testing` make in memory, so this needs no root.
// Each time is the best of ten, after our caches were emptied, as a share of that on a shape of a tenth the size.
import { strictEqual } from 'node:assert';
import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { benchmarkQueries } from 'btrfs-ts/internals';
import {
  buildBalancedSnapshots,
  buildCompressedFile,
  buildReflinks,
  buildSnapshots,
  buildSparseFile,
} from 'btrfs-ts/testing';
import { best, report } from './support/report.js';

const FILE = '/live/file';
const LOOKUPS = 100;

const snapshots = (build, more) => async (fs, count) => {
  await buildSparseFile(fs, FILE, { extents: 8192 });
  await build(fs, '/live', { count, ...more });
};

/** The query, the larger size, and the builder. */
const WORKLOADS = {
  'fiemap of 131,070 extents': ['fiemap', 131_070, (fs, extents) => buildSparseFile(fs, FILE, { extents })],
  'fiemap of 50,000 compressed extents': [
    'fiemap',
    50_000,
    (fs, extents) => buildCompressedFile(fs, FILE, { extents }),
  ],
  'owners under 100 equal snapshots': ['owners', 100, snapshots(buildSnapshots)],
  'owners under 100 diverging snapshots': ['owners', 100, snapshots(buildSnapshots, { diverge: { file: FILE } })],
  'owners under 100 balanced snapshots': ['owners', 100, snapshots(buildBalancedSnapshots)],
  'owners of 2,000 reflinks': ['owners', 2000, (fs, count) => buildReflinks(fs, FILE, { count })],
};

async function time(query, size, build) {
  const device = new MemoryDevice('4G');
  await mkfs(device);
  const fs = await mount(device);
  await fs.subvolumes.create('/live');
  await build(fs, size);
  const milliseconds = await best(10, async () => {
    const rows = await benchmarkQueries(fs, FILE, { lookups: LOOKUPS });
    const row = rows.find((row) => row.query === query && row.cache === 'cold');
    strictEqual(row.complete && row.found >= size, true);
    return row.milliseconds;
  });
  await fs.unmount();
  return milliseconds;
}

for (const [workload, [query, size, build]] of Object.entries(WORKLOADS)) {
  const [ours, theirs] = [await time(query, size, build), await time(query, size / 10, build)];
  report(workload, { ours, theirs, peer: 'a tenth the size' });
}
