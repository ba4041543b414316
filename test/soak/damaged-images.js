import { check, exportTar } from 'btrfs-ts';
import { editable, findBlocks, rewrite } from '../support/damage.js';
import { succeeds } from './device-failures.js';
import { copiesOf, membersOf } from '../../dist/testing/simulation/layouts.js';
import { prepare, runWorkload } from './workload.js';

const HEADER_SIZE = 101;
const MOST_SECONDS = 5;
const EDGES = [0, 1, 2, 5, 255, 256, 257, 4095, 4096, 65535, 2 ** 31, 2 ** 32, 2 ** 40, 2 ** 52, 2 ** 53, 2 ** 63].map(
  BigInt,
);
/** Where the 64-bit fields lie, in the types of item whose fields are not at multiples of 8. */
const FIELDS = {
  84: [0, 9, 17, 25, 27],
  96: [0, 9, 17, 25, 27],
  108: [8, 16, 20, 21, 29, 37, 45],
  132: [160, 168, 176, 200, 208, 216, 220, 229, 237, 238],
  168: [0, 8, 16, 24, 25, 33, 41, 49],
  169: [0, 8, 16, 24, 25, 33, 34],
};

/** Gives the field at `at` a value near its own, an extreme one, or one that occurs elsewhere in the volume. */
function mutate(bytes, at, pick, blocks) {
  const view = new DataView(bytes.buffer);
  const width = Math.min(pick.one([1, 1, 2, 4, 8, 8, 8]), bytes.length - at);
  const old = width === 8 ? view.getBigUint64(at, true) : BigInt(bytes[at]);
  const { block } = pick.one(blocks);
  const value = pick.one([
    () => old + BigInt(pick.one([1, -1, 4096, -4096, 2 ** 20, 2 ** 32])),
    () => old ^ (1n << BigInt(pick.below(8 * width))),
    () => pick.one(EDGES),
    () => pick.one(EDGES) - BigInt(pick.one([1, 4096])),
    () => -pick.one(EDGES),
    () => BigInt(pick.one([block.address, block.owner, block.objectId(pick.below(block.count))])),
    () => BigInt(pick.uint32()),
  ])();
  for (let i = 0; i < width; i++) bytes[at + i] = Number(BigInt.asUintN(8, value >> BigInt(8 * i)));
}

/** Most damage goes to the fields of items, since validation stops the rest at the door. */
function choosePlace(block, pick) {
  if (block.count === 0 || pick.chance(0.04)) return 32 + pick.below(HEADER_SIZE - 32);
  const slot = pick.below(block.count);
  if (block.level > 0) return block.entryAt(slot) + pick.one([0, 8, 9, 17, 25]);
  const size = block.dataSize(slot);
  if (size === 0 || pick.chance(0.25)) return block.entryAt(slot) + pick.one([0, 0, 8, 9, 9, 9, 17, 21]);
  const field = pick.one(FIELDS[block.type(slot)] ?? [0, 0, 8, 16, 24, 32, 40, 52, 64]);
  return block.dataAt(slot) + (field < size && pick.chance(0.7) ? field : pick.below(size));
}

async function damage(disks, { superblock, blocks }, pick) {
  const done = [];
  for (let left = pick.one([1, 1, 1, 2, 3, 6]); left > 0; left--) {
    const place = pick.chance(0.06) ? superblock : pick.one(blocks);
    const { block } = place;
    const at = block
      ? choosePlace(block, pick)
      : pick.one([32 + 8 * pick.below(21), 32 + pick.below(267), 811 + pick.below(130)]);
    done.push(block ? `byte ${at} of block ${block.address} in tree ${block.owner}` : `byte ${at} of the superblock`);
    await rewrite(disks, place, (bytes) => {
      if (!block || block.level > 0 || block.count < 2 || pick.chance(0.93)) return mutate(bytes, at, pick, blocks);
      const [leaf, slot] = [editable(bytes), 1 + pick.below(block.count - 1)];
      if (done.length === 1) leaf.removeEntries(slot, slot + 1);
      done.push(`(or the removal of its slot ${slot})`);
    });
  }
  return done;
}

/** What is asked of each file. A damaged size can be huge, and a file of that size is no fault. */
async function readFile(fs, path, { size }) {
  if (size < 1 << 20) return fs.readFile(path);
  const handle = await fs.open(path);
  await succeeds(() => handle.read(Buffer.alloc(1 << 16), 0, 1 << 16, 0));
  await succeeds(() => handle.seek(0, 'hole'));
  return handle.close();
}

async function readAll(fs) {
  const paths = ['/'];
  // Damage can make directories hold each other.
  for (let i = 0; i < Math.min(paths.length, 150); i++) {
    const path = paths[i];
    await succeeds(async () => {
      const stats = await fs.lstat(path);
      await succeeds(() => fs.llistxattr(path));
      if (stats.isDirectory()) paths.push(...(await fs.readdir(path)).map((name) => `${path}/${name}`));
      else await (stats.isSymbolicLink() ? fs.readlink(path) : readFile(fs, path, stats));
    });
  }
}

/** A damaged size can make a stream as long as it likes. */
async function drain(stream) {
  let bytes = 0;
  for await (const part of stream) if ((bytes += part.length) > 1 << 24) break;
}

/** Each image gets one of these, about a file that the sound volume has. */
const QUERIES = [
  (fs) => fs.statfs('/'),
  (fs) => fs.subvolumes.list(),
  (fs) => fs.devices.stats(),
  (fs) => fs.scrub(),
  (fs) => fs.stats(),
  (fs) => fs.quotas.list(),
  (fs) => fs.diskUsage('/'),
  (fs) => fs.defrag('/'),
  (fs) => drain(exportTar(fs, '/')),
  async (fs) => {
    const paths = (await fs.subvolumes.list()).map(({ path }) => path);
    for (const path of paths.slice(0, 2)) await succeeds(() => drain(fs.send(path)));
    if (paths.length > 1) await fs.diff(paths[0], paths[1]).toArray();
  },
  async (fs, path) => {
    for (const { address } of await fs.fiemap(path).toArray()) {
      await succeeds(() => fs.backrefs.roots(address));
      await succeeds(async () => {
        for (const { root, inode } of await fs.backrefs.inodes(address)) await fs.backrefs.paths(root, inode);
      });
    }
  },
];

async function exercise(disks, open, pick) {
  await succeeds(() => check(disks, { data: pick.chance(0.3) }));
  let fs;
  const mounts = (options) => succeeds(async () => (fs = await open(disks, options)));
  if (!(pick.chance(0.9) && (await mounts())) && !(await mounts({ rescue: true, degraded: true }))) return;
  await readAll(fs);
  await succeeds(() => pick.one(QUERIES)(fs, pick.inode('file')?.path ?? '/'));
  for (let n = 0; n < 4 && !fs.readOnly; n++) {
    const { run, job } = pick.step();
    await succeeds(() => (run ?? job)(fs, { attempt: succeeds, durable() {} }));
  }
  await succeeds(() => fs.subvolumes.sync());
  await succeeds(() => fs.unmount());
}

/**
 * Damages copies of a seed's volume, with checksums recomputed. Checking, mounting, reading and writing each must end
 * in a result or a `BtrfsError`. Gives the number of images.
 */
export async function damageImages(seed, { images = 150, onCase, ...choices } = {}) {
  const made = await prepare(seed, {
    scenario: 'small',
    changes: { steps: 22, jobFactor: 0.5, largest: 14_000, weights: { addDevice: 0, replaceDevice: 0 } },
    ...choices,
  });
  const { open, pick } = made;
  const fs = await open(made.disks);
  await runWorkload(fs, pick, { disks: made.disks });
  // Half the volumes are taken while mounted, with their orphans and their log.
  const whileMounted = pick.chance(0.5) && copiesOf(made.disks);
  await fs.unmount();
  const sound = await membersOf(whileMounted || made.disks);
  const found = await findBlocks(sound);
  for (let image = 0; image < images; image++) {
    const disks = copiesOf(sound);
    const done = await damage(disks, found, pick);
    try {
      const before = process.cpuUsage();
      await exercise(disks, open, pick);
      const seconds = process.cpuUsage(before).user / 1e6;
      if (seconds > MOST_SECONDS) throw new Error(`it took ${seconds} s`);
      onCase?.();
    } catch (cause) {
      throw new Error(`image ${image}, damaged in ${done.join(' and ')}: ${cause.stack}`, { cause });
    }
  }
  return images;
}
