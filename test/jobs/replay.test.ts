// Linux's logs replayed by us, and ours by Linux. What the other side makes of the same image is the right answer.
import * as host from 'node:fs/promises';
import { check, MemoryDevice, OverlayDevice } from 'btrfs-ts';
import { describe, expect, it, vi } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { listTree, withFile, writeAt } from '../support/file-tree.js';
import { btrfs, btrfsCheck, describeWith, loadImage, mkfsBtrfs, run } from '../support/judges.js';
import { saveImage, tempImage, tempPath, withLinuxMount } from '../support/judges.js';
import { runFactor, seed } from '../support/property.js';
import { finish, mountForTest, newVolume, noise, prose } from '../support/volume.js';

const DATA = Buffer.concat([noise(100_000), prose(200_000)]);
const fsync = (fs, path) => withFile(fs, path, 'r', (handle) => handle.sync());
const hasLog = async (image) => !/^log_root\s+0$/m.test(await btrfs('inspect-internal', 'dump-super', image));

/** What `node:fs` lacks, on a Linux mount and on a volume. */
const linux = (top) => ({
  fs: host,
  top,
  sync: () => btrfs('filesystem', 'sync', top),
  punch: (path, offset, length) => run('fallocate', ['-p', '-o', offset, '-l', length, path]),
  allocate: (path, offset, length) => run('fallocate', ['-n', '-o', offset, '-l', length, path]),
  setxattr: (path, name, value) => run('setfattr', ['-n', name, '-v', value, path]),
  removexattr: (path, name) => run('setfattr', ['-x', name, path]),
  async xattrs() {
    const text = await run('getfattr', ['-R', '-P', '-h', '-d', '.'], { cwd: top });
    const files = text.split('# file: ').map((block) => block.trim().split('\n'));
    return files.flatMap(([path, ...lines]) => lines.map((line) => `/${path} ${line}`)).sort();
  },
});
const ours = (fs) => ({
  fs,
  top: '',
  sync: () => fs.sync(),
  punch: (path, offset, length) => withFile(fs, path, 'r+', (handle) => handle.punchHole(offset, length)),
  allocate: (path, offset, length) =>
    withFile(fs, path, 'r+', (handle) => handle.allocate(offset, length, { keepSize: true })),
  setxattr: (...args) => fs.setxattr(...args),
  removexattr: (...args) => fs.removexattr(...args),
  async xattrs() {
    const lines = [];
    for (const path of Object.keys(await listTree(fs))) {
      for (const name of await fs.llistxattr(path)) lines.push(`${path} ${name}="${await fs.getxattr(path, name)}"`);
    }
    return lines.sort();
  },
});
const stateOf = async (side) => ({ tree: await listTree(side.fs, side.top), xattrs: await side.xattrs() });

/** Committed files for a log to change. */
async function populate({ fs, top, setxattr, sync }) {
  for (const directory of ['a', 'a/deep', 'b']) {
    await fs.mkdir(`${top}/${directory}`);
    for (const [name, length] of Object.entries({ small: 500, large: 200_000, other: 9000 })) {
      await fs.writeFile(`${top}/${directory}/${name}`, DATA.subarray(0, length));
    }
  }
  for (const name of ['user.old', 'user.kept']) await setxattr(`${top}/a/large`, name, 'text');
  await fs.link(`${top}/a/other`, `${top}/b/linked`);
  await sync();
}

/** Changes to files, which a log of ours takes too. */
async function changeFiles({ fs, top, punch, allocate, setxattr, removexattr }) {
  const changes = [
    ['a/large', (path) => writeAt(fs, path, 5000, DATA.subarray(90_000, 130_000))],
    ['a/large', (path) => punch(path, 20_000, 70_000)],
    ['a/large', (path) => removexattr(path, 'user.old').then(() => setxattr(path, 'user.new', 'value'))],
    ['a/small', (path) => fs.appendFile(path, DATA.subarray(0, 10_000))],
    ['b/small', (path) => fs.truncate(path, 100)],
    ['b/large', (path) => fs.truncate(path, 30_000)],
    ['b/large', (path) => writeAt(fs, path, 150_000, DATA.subarray(0, 10))],
    ['b/other', (path) => allocate(path, 0, 100_000)],
    ['b/other', (path) => writeAt(fs, path, 40_000, DATA.subarray(0, 5000))],
    ['b/new', (path) => fs.writeFile(path, DATA)],
    ['b/new', (path) => writeAt(fs, path, 140_000, DATA.subarray(0, 4096))],
    ['b/new inline', (path) => fs.writeFile(path, 'a line')],
    ['a/deep/other', (path) => fs.chmod(path, 0o600)],
  ];
  for (const [name, change] of changes) {
    await change(`${top}/${name}`);
    await fsync(fs, `${top}/${name}`);
  }
}

/** Appends of whole sectors, which our log joins, and then changes that take them apart again. */
async function appendSectors({ fs, top, punch, allocate, sync }) {
  const append = async (path, count) => {
    for (let n = 0; n < count; n++) {
      await fs.appendFile(path, DATA.subarray(n * 100, n * 100 + 4096));
      await fsync(fs, path);
    }
  };
  // Preallocated extents lie side by side too, but the commit has fixed their bounds.
  await fs.writeFile(`${top}/b/reserved`, '');
  for (let n = 0; n < 3; n++) await allocate(`${top}/b/reserved`, n * 4096, 4096);
  await sync();
  await append(`${top}/b/reserved`, 5);
  const changes = [
    () => undefined,
    (path) => writeAt(fs, path, 8192, DATA.subarray(0, 10)),
    (path) => punch(path, 4096, 8192),
    (path) => fs.truncate(path, 8192),
    (path) => fs.truncate(path, 0).then(() => fs.truncate(path, 5 * 4096)),
  ];
  for (const [n, change] of changes.entries()) {
    await append(`${top}/b/journal ${n}`, 5);
    await change(`${top}/b/journal ${n}`);
    await append(`${top}/b/journal ${n}`, 3);
  }
}

async function changeNames({ fs, top }) {
  for (let n = 0; n < 40; n++) await fs.link(`${top}/a/other`, `${top}/a/${`${n}`.padEnd(200, '-')}`);
  await fs.unlink(`${top}/b/linked`);
  await fsync(fs, `${top}/a/other`);
  await fs.rename(`${top}/a/large`, `${top}/b/large`);
  await fsync(fs, `${top}/b/large`);
  await fs.mkdir(`${top}/c/d`, { recursive: true });
  await fs.symlink('target', `${top}/c/link`);
  await fs.writeFile(`${top}/c/d/file`, DATA);
  await fsync(fs, `${top}/c/d/file`);
  await fsync(fs, `${top}/c`);
}

async function removeDirectory({ fs, top }) {
  await fs.rm(`${top}/a/deep`, { recursive: true });
  await fs.unlink(`${top}/a/small`);
  await fsync(fs, `${top}/a`);
}

const randomChanges = (runSeed, withNames) => async (side) => {
  const { fs, top } = side;
  const random = new SeededRandom(runSeed);
  const one = (list) => list[random.below(list.length)];
  const directory = () => `${top}/${one(['a', 'b', 'a/deep', 'b/deep'])}`;
  const file = () => `${directory()}/${one(['small', 'large', 'other', 'new'])}`;
  const length = () => 1 + random.below(one([300, 9000, 100_000]));
  const data = () => DATA.subarray(one([0, 100_000])).subarray(0, length());
  const existing = (work) => (path) => fs.stat(path).then(() => work(path));
  const changes = [
    (path) => writeAt(fs, path, length(), data()),
    (path) => fs.appendFile(path, data()),
    (path) => fs.writeFile(path, data()),
    (path) => fs.truncate(path, length()),
    existing((path) => side.punch(path, length(), length())),
    existing((path) => side.allocate(path, length(), length())),
    existing((path) => side.setxattr(path, `user.${one('xy')}`, `v${length()}`)),
  ];
  const nameChanges = [
    (path) => fs.link(file(), path),
    (path) => fs.rename(file(), path),
    (path) => fs.rename(file(), path),
    (path) => fs.unlink(path),
    () => fs.mkdir(directory()),
    () => fs.rename(`${top}/a/deep`, `${top}/b/deep`),
    () => fs.rm(`${top}/${one('ab')}/deep`, { recursive: true }),
    () => fsync(fs, directory()),
  ];
  for (let step = 0; step < 40; step++) {
    const path = file();
    try {
      await one(withNames ? [...changes, ...nameChanges] : changes)(path);
      if (random.chance(0.5)) await fsync(fs, path);
    } catch (error) {
      if (!['ENOENT', 'EEXIST', 'ENOTEMPTY'].includes(error.code)) throw error;
    }
  }
};
const randomRuns = (count, withNames) =>
  Array.from({ length: count * runFactor }, (_, n) => [`seed ${seed + n}`, randomChanges(seed + n, withNames), n % 2]);

/** Replays an image read-only and writable, and gives the files, which must be the same both ways. */
async function replayByUs(device) {
  const untouched = { size: device.size, read: (...args) => device.read(...args), flush: expect.unreachable };
  const reader = await mountForTest({ ...untouched, write: expect.unreachable }, { readOnly: true });
  const state = await stateOf(ours(reader));
  expect(reader.warnings).toEqual([]);
  await reader.unmount();
  const writer = await mountForTest(device);
  expect(await stateOf(ours(writer))).toEqual(state);
  await finish(writer, device);
  return state;
}

async function expectSameReplay(image) {
  const state = await replayByUs(await loadImage(image));
  expect(state).toEqual(await withLinuxMount(image, '', (top) => stateOf(linux(top))));
  return state;
}

describeWith('linux', 'getfattr')('with Linux', () => {
  const cases = [
    ['files', changeFiles, false],
    ['files, compressed and without no-holes', changeFiles, true],
    ['appends', appendSectors, false],
  ];

  it.each([...cases, ['names', changeNames, false], ['a directory', removeDirectory, false], ...randomRuns(3, true)])(
    "we replay Linux's log: %s",
    async (name, change, variant) => {
      const image = await mkfsBtrfs(tempImage('128M'), ['-n', '4k', '-O', variant ? '^no-holes' : 'no-holes']);
      const copy = tempPath();
      await withLinuxMount(image, ['commit=300', variant ? 'compress=lzo' : ''], async (top) => {
        await populate(linux(top));
        await change(linux(top));
        await run('cp', ['--sparse=always', image, copy]);
      });
      if (!name.startsWith('seed')) expect(await hasLog(copy)).toBe(true);
      await expectSameReplay(copy);
    },
  );

  it.each([...cases, ...randomRuns(3, false)])('Linux replays our log: %s', async (name, change, variant) => {
    const format = { nodeSize: '4K', features: { noHoles: !variant } };
    const { fs, device } = await newVolume({ size: '64M', format, options: { compress: variant ? 'lzo' : 'no' } });
    await populate(ours(fs));
    await change(ours(fs));
    const image = await saveImage(device, tempPath());
    expect(await hasLog(image)).toBe(true);
    const replayed = await expectSameReplay(image);
    await btrfsCheck(image);
    if (!name.startsWith('seed')) expect(replayed).toEqual(await stateOf(ours(fs)));
    await finish(fs, device);
  });
});

describe('our log', () => {
  /** The device as a crash would leave it, if it kept every write. */
  async function crashOf(device) {
    const copy = new MemoryDevice(device.size);
    for (const { offset, length } of device.writtenRanges()) {
      const bytes = new Uint8Array(length);
      await device.read(bytes, offset);
      await copy.write(bytes, offset);
    }
    return copy;
  }

  it('takes the place of a commit, and brings back only what was synced', async () => {
    const { fs, device } = await newVolume();
    await populate(ours(fs));
    await changeFiles(ours(fs));
    const synced = await stateOf(ours(fs));
    await fs.writeFile('/not synced', 'lost');
    const crashed = await crashOf(device);
    expect((await check(new OverlayDevice(crashed))).problems).toEqual([]);
    expect(await replayByUs(crashed)).toEqual(synced);
    await fsync(fs, '/a/small');
    expect(await replayByUs(await crashOf(device))).toEqual(synced);
    await finish(fs, device);
  });

  it('writes no more for the 1,100th append than for the 10th, and joins none across chunks', async () => {
    const { fs: filling, device } = await newVolume({ size: '24M' });
    // This leaves several chunks, each free at both ends. A new mount fills them in order.
    for (let n = 0; n < 96; n++) await filling.writeFile(`/filler ${n}`, DATA.subarray(0, 65_536));
    await filling.sync();
    for (let n = 0; n < 96; n++) if (n % 16 !== 8) await filling.unlink(`/filler ${n}`);
    await filling.unmount();
    const fs = await mountForTest(device);
    const write = vi.spyOn(device, 'write');
    const written = [];
    for (let n = 0; n < 1100; n++) {
      write.mockClear();
      await fs.appendFile('/journal', DATA.subarray(n, n + 4096));
      await fsync(fs, '/journal');
      written.push(write.mock.calls.reduce((total, [bytes]) => total + bytes.length, 0));
    }
    expect(written[1099]).toBe(written[9]);
    expect(await replayByUs(await crashOf(device))).toEqual(await stateOf(ours(fs)));
    await finish(fs, device);
  });

  it.each([
    ['names', changeNames],
    ['a directory', removeDirectory],
  ])('gives way to a commit for %s', async (_, change) => {
    const { fs, device } = await newVolume();
    await populate(ours(fs));
    await change(ours(fs));
    expect(await replayByUs(await crashOf(device))).toEqual(await stateOf(ours(fs)));
    await finish(fs, device);
  });
});
