import { open } from 'node:fs/promises';
import { check, mkfs } from 'btrfs-ts';
import { ObjectId } from 'btrfs-ts/internals';
import { createImage, openImage } from 'btrfs-ts/node';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { beforeAll, describe, expect, it } from 'vitest';
import { findBlocks } from '../support/damage.js';
import { tempPath } from '../support/judges.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const FIRST_SUPERBLOCK = 64 << 10;
const DATA = noise(20_000);
let sound;
/** The tree blocks of each commit, the last one last. */
const commits = [];

/** Each commit gives `/version` its number. */
beforeAll(async () => {
  sound = new SimulatedDisk('96M');
  await mkfs(sound, { nodeSize: '4K', metadata: 'single' });
  commits.push((await findBlocks([sound])).blocks);
  const fs = await mountForTest(sound);
  await fs.writeFile('/data', DATA);
  await fs.writeFile('/version', '1');
  await fs.subvolumes.snapshot('/', '/snapshot');
  commits.push((await findBlocks([sound])).blocks);
  await fs.writeFile('/version', '2');
  await fs.writeFile('/in a new chunk', noise(12 << 20));
  await fs.unmount();
  commits.push((await findBlocks([sound])).blocks);
});

/** A copy of the volume without the given trees of its last commit, or of all commits. */
function without(trees, from = commits.slice(-1)) {
  const disk = sound.clone();
  const places = from.flat().filter(({ block }) => trees.includes(block.owner));
  for (const offset of new Set(places.map(({ offset }) => offset))) disk.flipBit(offset + 200);
  return disk;
}

async function expectFiles(fs, version) {
  expect(await fs.readFile('/version', 'utf8')).toBe(version);
  expect(DATA.equals(await fs.readFile('/data'))).toBe(true);
}

describe('a bad first superblock', () => {
  it.each([
    ['with a flipped bit', /bad checksum/, (disk) => disk.flipBit(FIRST_SUPERBLOCK + 1000)],
    ['that is torn', /bad checksum/, (disk) => disk.write(new Uint8Array(3584), FIRST_SUPERBLOCK + 512)],
    ['that is wiped', /signature/, (disk) => disk.write(new Uint8Array(4096), FIRST_SUPERBLOCK)],
    [
      'that cannot be read',
      /simulated failure/,
      (disk) => disk.inject('failRead', { times: Infinity, within: { offset: FIRST_SUPERBLOCK, length: 4096 } }),
    ],
  ])('%s gives a read-only mount from a later copy, which says so', async (_, reason, damage) => {
    const disk = sound.clone();
    await damage(disk);
    const { writes } = disk.counts;
    const fs = await mountForTest(disk);
    expect([fs.readOnly, fs.warnings]).toEqual([true, [expect.stringMatching(/a later copy of the superblock/)]]);
    expect(fs.warnings[0]).toMatch(reason);
    await expectFiles(fs, '2');
    await expect(fs.mkdir('/new')).rejects.toMatchObject({ code: 'EROFS' });
    await fs.unmount();
    expect(disk.counts.writes).toBe(writes);
  });

  it('is mended by a mount that is asked to write', async () => {
    const disk = sound.clone();
    disk.flipBit(FIRST_SUPERBLOCK + 1000);
    expect((await check(disk)).problems).toMatchObject([{ kind: 'superblock' }]);
    await finish(await mountForTest(disk, { readOnly: false }), disk);
  });

  it('with no good copy is refused', async () => {
    const disk = sound.clone();
    for (const offset of [FIRST_SUPERBLOCK, 64 << 20]) disk.flipBit(offset + 1000);
    await expect(mountForTest(disk, { rescue: true })).rejects.toThrow(/EIO: no valid superblock/);
  });
});

describe('rescue', () => {
  const { ROOT_TREE, CHUNK_TREE, FS_TREE, CSUM_TREE, EXTENT_TREE, DEV_TREE, FREE_SPACE_TREE, UUID_TREE } = ObjectId;

  it.each([
    ['the trees of space', () => without([EXTENT_TREE, DEV_TREE, FREE_SPACE_TREE, UUID_TREE]), '2', /^$/],
    ['the checksums', () => without([EXTENT_TREE, CSUM_TREE]), '2', /read unverified/],
    ['the last root tree', () => without([ROOT_TREE]), '1', /backup root .* as generation \d+ has them/],
    ['the last file tree', () => without([FS_TREE], [commits[2].filter(isNew)]), '1', /backup root/],
    ['the last chunk tree', () => without([CHUNK_TREE]), '2', /older chunk tree/],
    ['every root tree', () => without([ROOT_TREE], commits), '2', /only the top-level subvolume/],
  ])('gets files out without %s', async (_, damaged, version, warning) => {
    const disk = damaged();
    await expect(mountForTest(disk)).rejects.toMatchObject({ code: 'EIO' });
    const fs = await mountForTest(disk, { rescue: true });
    await expectFiles(fs, version);
    expect(fs.warnings.join()).toMatch(warning);
    await fs.unmount();
    expect(disk.counts).toMatchObject({ writes: 0, flushes: 0, discards: 0 });
  });

  function isNew({ offset }) {
    return !commits[1].some((place) => place.offset === offset);
  }

  it('still refuses data that fails its checksum, and a plain mount refuses data that has none', async () => {
    const disk = sound.clone();
    const image = Buffer.alloc(32 << 20);
    await disk.read(image, 0);
    disk.flipBit(image.indexOf(DATA.subarray(0, 64)));
    for (const fs of [await mountForTest(disk, { rescue: true }), await mountForTest(without([CSUM_TREE]))]) {
      await expect(fs.readFile('/data')).rejects.toMatchObject({ code: 'EIO' });
      await fs.unmount();
    }
  });

  it('says when nothing is left', async () => {
    const disk = without([ROOT_TREE, FS_TREE], commits);
    await expect(mountForTest(disk, { rescue: true })).rejects.toThrow(/EIO: .*no backup root leads to the files/);
  });

  it('never becomes writable, and takes no lock', async () => {
    await expect(mountForTest(sound, { rescue: true, readOnly: false })).rejects.toThrow(/EROFS: a rescue mount/);
    const path = tempPath();
    const writer = await createImage(path, { size: '32M' });
    const fs = await openImage(path, { rescue: true });
    await expect(fs.remount({ readOnly: false })).rejects.toThrow(/EROFS: a rescue mount/);
    await expect(fs.remount({ rescue: false })).rejects.toThrow(/rescue cannot change/);
    await expect(fs.mkdir('/new')).rejects.toMatchObject({ code: 'EROFS' });
    await Promise.all([fs.unmount(), writer.unmount()]);
  });
});

describe('a second writer that no lock has stopped', () => {
  const fsync = async (fs, path) => {
    const handle = await fs.open(path, 'w');
    await handle.writeFile('synced');
    await handle.sync().finally(() => handle.close());
  };
  const commit = (fs, path) => fs.writeFile(path, 'synced').then(() => fs.sync());

  it.each([
    ['a commit', 'a commit', commit, commit],
    ['a commit', 'an fsync', commit, fsync],
    ['an fsync', 'a commit', fsync, commit],
    ['an fsync', 'an fsync', fsync, fsync],
  ])('is noticed by %s, after %s of its own', async (_, __, ours, theirs) => {
    const disk = sound.clone();
    const alias = { size: disk.size };
    for (const name of ['read', 'write', 'flush']) alias[name] = disk[name].bind(disk);
    const [first, second] = [await mountForTest(alias), await mountForTest(disk)];
    await theirs(second, '/theirs');
    await expect(ours(first, '/ours')).rejects.toThrow(/EBUSY: someone else changed the superblock/);
    expect(first.readOnly).toBe(true);
    await expect(first.unmount()).rejects.toMatchObject({ code: 'EROFS' });
    expect(await second.readFile('/theirs', 'utf8')).toBe('synced');
    await finish(second, disk);
  });

  it('is noticed when it has made a new volume', async () => {
    const path = tempPath();
    const fs = await createImage(path, { size: '32M' });
    const other = new SimulatedDisk('32M');
    await mkfs(other);
    const superblock = Buffer.alloc(4096);
    await other.read(superblock, FIRST_SUPERBLOCK);
    const file = await open(path, 'r+');
    await file.write(superblock, 0, 4096, FIRST_SUPERBLOCK).finally(() => file.close());
    await expect(commit(fs, '/ours')).rejects.toMatchObject({ code: 'EBUSY' });
    await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
  });
});
