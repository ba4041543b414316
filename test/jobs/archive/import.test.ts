import { createHash } from 'node:crypto';
import { buildFromTar, exportTar, FiemapFlag, importTar, MemoryDevice, mkfs } from 'btrfs-ts';
import { assertInvariants, CrashRecording, SimulatedDisk } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../../src/base/random.js';
import { collect, craftTar, inChunks, sh, UUID } from '../../support/archives.js';
import { listTree } from '../../support/file-tree.js';
import { btrfsCheck, itWithLinux, withLinuxMount } from '../../support/judges.js';
import { holds } from '../../support/property.js';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../../support/volume.js';

const MiB = 1 << 20;
const BLOCK = noise(MiB);
const repeated = (count) => Buffer.concat(Array(count).fill(BLOCK));
const addresses = async (fs, path) => (await fs.fiemap(path).toArray()).map(({ address }) => address);

async function built(tar, options) {
  const device = new MemoryDevice(0);
  await buildFromTar(device, tar, { threadPool: 0, ...options });
  return { device, fs: await mountForTest(device) };
}

describe('importing', () => {
  it('ends with what the last member of each name says', async () => {
    const contents = [
      Buffer.alloc(0),
      prose(100),
      prose(3906),
      noise(3000),
      prose(270_000),
      BLOCK.subarray(0, 140_000),
      BLOCK.subarray(0, 300_000),
    ];
    const name = fc.constantFrom('a', 'b', 'd/a', 'd/b', 's/a', 's/b');
    const member = fc.tuple(name, fc.oneof(name, fc.nat(contents.length - 1), fc.nat(contents.length - 1)));
    const settings = fc.record({
      compress: fc.constantFrom('no', 'zstd', 'lzo'),
      dedupe: fc.boolean(),
      features: fc.constantFrom({}, { noHoles: false }, { mixedGroups: true }),
    });
    const property = fc.asyncProperty(
      fc.array(member, { maxLength: 20, size: 'max' }),
      settings,
      async (wishes, options) => {
        const model = new Map();
        const members = wishes.flatMap(([path, what]) => {
          const data = contents[what] ?? model.get(what);
          if (data) model.set(path, data);
          return data ? [typeof what === 'string' ? [path, what, '1'] : [path, data]] : [];
        });
        const { fs, device } = await built(craftTar([['s/'], ...members]), { ...options, subvolumes: ['s'] });
        for (const [path, data] of model) expect((await fs.readFile(path)).equals(data), path).toBe(true);
        await finish(fs, device);
      },
    );
    await holds(property, 15);
  });

  it('makes subvolumes, sets the owner, and lowers late times', async () => {
    const tar = craftTar([
      ['home/ann/file', noise(9000)],
      ['usr/'],
      ['usr/one', 'home/ann/file', '1'],
      ['usr/two', 'home/ann/file', '1'],
    ]);
    const subvolumes = [{ path: '@', default: true }, '/@/home/', { path: '@/usr', readOnly: true }];
    const { fs, device } = await built(tar, {
      to: '@',
      subvolumes,
      owner: { uid: 7, gid: 8 },
      sourceDateEpoch: 0,
      label: 'système',
    });
    expect(await fs.subvolumes.list()).toMatchObject([
      { path: '/' },
      { path: '/home', readOnly: false },
      { path: '/usr', readOnly: true },
    ]);
    expect(await fs.stat('/usr/two')).toMatchObject({ nlink: 2, uid: 7, gid: 8, mtimeMs: 0, ctimeMs: 0 });
    expect(await fs.stat('/home/ann')).toMatchObject({ uid: 7, mode: 0o40755 });
    expect(await addresses(fs, '/usr/one')).toEqual(await addresses(fs, '/home/ann/file'));
    expect(await fs.info()).toMatchObject({ label: 'système', size: device.size });
    await expect(importTar(fs, tar, { to: '/x', subvolumes: ['/x/hmoe'] })).rejects.toThrow(
      /'\/x\/hmoe'.*no such directory/,
    );
    await expect(importTar(fs, craftTar([['usr/new']]))).rejects.toMatchObject({ code: 'EROFS' });
    await finish(fs, device);
  });

  it('adds to a volume: through a symlink to a directory, by its flags, and beside a snapshot', () =>
    withVolume({ options: { compress: 'zstd' } }, async (fs) => {
      await importTar(fs, craftTar([['usr/lib/old', noise(9000)], ['lib', '/usr/lib', '2'], ['raw/']]));
      await fs.setFlags('/raw', { nodatacow: true });
      await fs.subvolumes.snapshot('/', '/before');
      const text = prose(200_000);
      await importTar(fs, craftTar([['lib/'], ['lib/old', text], ['raw/file', text]]), { dedupe: true });
      const encoded = async (path) =>
        (await fs.fiemap(path).toArray()).map(({ flags }) => (flags & FiemapFlag.ENCODED) !== 0);
      expect([await encoded('/usr/lib/old'), await encoded('/raw/file')]).toEqual([[true, true], [false]]);
      expect(await fs.readFile('/raw/file')).toEqual(text);
      expect(await fs.readFile('/before/usr/lib/old')).toEqual(noise(9000));
    }));

  it('undoes an import that is cancelled, runs out of space, or whose source fails', () =>
    withVolume({ size: '32M' }, async (fs) => {
      await fs.writeFile('/a', 'old');
      const tar = craftTar([['a', repeated(30)]]);
      await expect(importTar(fs, tar)).rejects.toMatchObject({ code: 'ENOSPC', path: '/a' });
      const controller = new AbortController();
      const ending = async function* (end) {
        yield tar.subarray(0, 17 * MiB);
        await end();
      };
      const stall = () => new Promise(() => controller.abort());
      await expect(importTar(fs, ending(stall), { signal: controller.signal })).rejects.toMatchObject({
        name: 'AbortError',
      });
      await expect(
        importTar(
          fs,
          ending(() => Promise.reject(new Error('no network'))),
        ),
      ).rejects.toThrow('no network');
      expect(await fs.readFile('/a', 'utf8')).toBe('old');
      await fs.writeFile('/b', repeated(10));
    }));

  it('is whole or absent after a power cut at any write', async () => {
    const disk = new SimulatedDisk('64M', { seed: 1 });
    await mkfs(disk);
    const fs = await mountForTest(disk);
    await fs.writeFile('/old', noise(9000));
    await fs.sync();
    const before = await listTree(fs, '/');
    const recording = new CrashRecording(disk);
    const tar = craftTar([
      ['old', noise(20_000, 2)],
      ['s/new', prose(20_000)],
      ['s/link', 's/new', '1'],
    ]);
    await importTar(fs, tar, { subvolumes: ['s'] });
    recording.mark('imported');
    const after = await listTree(fs, '/');
    const seen = new Set();
    for (const { disks, marks } of recording.states({ variants: 1 })) {
      await assertInvariants(disks, { data: true });
      const survivor = await mountForTest(disks, { readOnly: true });
      const isNew = marks.length > 0 || (await survivor.readdir('/')).includes('s');
      expect(await listTree(survivor, '/')).toEqual(isNew ? after : before);
      seen.add(isNew);
      await survivor.unmount();
    }
    expect(seen.size).toBe(2);
    await finish(fs, disk);
  });

  it('keeps to the limit of a quota', () =>
    withVolume({}, async (fs) => {
      const { id } = await fs.subvolumes.create('/s');
      await fs.quotas.enable();
      await fs.quotas.limit(`0/${id}`, { referenced: '4M' });
      const refusal = await importTar(fs, craftTar([['s/a', repeated(5)]])).catch((error) => error);
      expect(refusal).toMatchObject({ code: 'EDQUOT', syscall: 'import', path: '/' });
      expect(refusal).not.toHaveProperty('cause');
      await importTar(fs, craftTar([['s/a', repeated(2)]]));
    }));

  it('is rolled back, and leaves the volume writable, when a read fails in the middle of a change', async () => {
    const device = new MemoryDevice('64M');
    await mkfs(device);
    let fs = await mountForTest(device);
    await fs.writeFile('/old', noise(9000));
    await fs.unmount();
    fs = await mountForTest(device);
    await fs.stat('/old');
    // The checksum tree is first read when the new file's checksums go into it.
    const read = device.read.bind(device);
    const failing = async function* () {
      device.read = async (into, offset) => {
        await read(into, offset);
        const view = Buffer.from(into.buffer, into.byteOffset, into.length);
        if (view.length > 96 && view.readBigUInt64LE(88) === 7n) throw new Error('bad sector');
      };
      yield craftTar([['new', noise(9000)]]);
    };
    await expect(importTar(fs, failing())).rejects.toMatchObject({ code: 'EIO', path: '/new' });
    device.read = read;
    await fs.writeFile('/later', noise(9000));
    expect(await fs.readdir('/')).toEqual(['later', 'old']);
    await finish(fs, [device]);
  });

  it('writes right parity', async () => {
    const devices = [0, 1, 2].map(() => new MemoryDevice('64M'));
    await mkfs(devices, { data: 'raid5' });
    const fs = await mountForTest(devices);
    await fs.writeFile('/first', noise(5000));
    await importTar(
      fs,
      craftTar([
        ['a', repeated(9)],
        ['b', noise(5000)],
      ]),
    );
    expect(await fs.scrub()).toMatchObject({ corrected: 0, uncorrectable: 0 });
    await finish(fs, devices);
  });

  it('leaves no volume on a device after a failed build', async () => {
    const device = new MemoryDevice('70M');
    await expect(buildFromTar(device, craftTar([['a'], ['a/b']]))).rejects.toMatchObject({ code: 'ENOTDIR' });
    await expect(mountForTest(device)).rejects.toThrow('not a btrfs volume');
  });
});

describe('exporting', () => {
  it('goes into subvolumes, and lets the consumer write', () =>
    withVolume({}, async (fs) => {
      await importTar(
        fs,
        craftTar([
          ['t/s/big', repeated(9)],
          ['t/s/link', 't/s/big', '1'],
          ['t/z', 'last'],
        ]),
        { subvolumes: ['t/s'] },
      );
      await fs.mknod('/t/socket', 0o140644);
      const [chunks, omitted, progress] = [[], [], []];
      const options = { onOmit: ({ path }) => omitted.push(path), onProgress: (state) => progress.push(state) };
      for await (const chunk of exportTar(fs, '/t', options)) await fs.writeFile('/log', String(chunks.push(chunk)));
      expect([omitted, progress.at(-1)]).toEqual([['socket'], { done: 9 * MiB + 4, total: 9 * MiB + 4 }]);
      await fs.unlink('/t/socket');
      await importTar(fs, Buffer.concat(chunks), { to: '/copy' });
      expect(await listTree(fs, '/copy', { times: true })).toEqual(await listTree(fs, '/t', { times: true }));
      await expect(collect(exportTar(fs, '/nothing'))).rejects.toMatchObject({ code: 'ENOENT', path: '/nothing' });
    }));

  it('gives a directory once if it is moved ahead of the walk', () =>
    withVolume({}, async (fs) => {
      await importTar(
        fs,
        craftTar([
          ['t/a/file', 'x'],
          ['t/big', Buffer.alloc(13 * MiB)],
          ['t/z/last', 'x'],
        ]),
      );
      const chunks = [];
      for await (const chunk of exportTar(fs, '/t')) if (chunks.push(chunk) === 1) await fs.rename('/t/a', '/t/z/a');
      await importTar(fs, Buffer.concat(chunks), { to: '/copy' });
      expect((await fs.readdir('/copy', { recursive: true })).sort()).toEqual(['a', 'a/file', 'big', 'z', 'z/last']);
    }));

  it('lists a large directory of a snapshot in pages', () =>
    withVolume({}, async (fs) => {
      const names = Array.from({ length: 1025 }, (_, i) => `f${i}`);
      const subvolumes = [{ path: 't', readOnly: true }];
      await importTar(fs, craftTar(names.map((name) => [`t/${name}`, ''])), { subvolumes });
      const text = Buffer.from(await collect(exportTar(fs, '/t'))).toString('latin1');
      expect(text.match(/f\d+(?=\0{80})/g)).toEqual(names);
    }));

  it('names the file whose data is damaged', async () => {
    const { fs, device } = await newVolume();
    await importTar(
      fs,
      craftTar([
        ['d/file', noise(9000)],
        ['d/other', noise(9000)],
      ]),
    );
    const [{ offset }] = await fs.backrefs.toDevice((await addresses(fs, '/d/file'))[0]);
    await device.write(new Uint8Array(512), offset);
    await expect(collect(exportTar(fs, '/d'))).rejects.toMatchObject({ code: 'EIO', path: '/d/file' });
    await fs.unmount();
  });
});

describe('building', () => {
  it.each([0, '100M'])('gives the same bytes whatever the threads, chunks and delays, at size %s', async (size) => {
    const files = Array.from({ length: 1500 }, (_, i) => [
      `d${i % 7}/f${i}`,
      i % 50 ? prose(i * 3, i) : noise(300_000, i % 400),
    ]);
    const tar = craftTar(files);
    const digest = async (threadPool, chunk) => {
      const device = new MemoryDevice(size);
      const [random, write] = [new SeededRandom(chunk), device.write.bind(device)];
      device.write = (data, offset) =>
        new Promise((resolve) => setTimeout(resolve, random.below(5))).then(() => write(data, offset));
      await buildFromTar(device, inChunks(tar, chunk), {
        uuid: UUID,
        sourceDateEpoch: 1e9,
        threadPool,
        compress: 'zstd:1',
        dedupe: true,
        subvolumes: ['d3'],
      });
      const hash = createHash('sha1');
      for (const { offset, length } of device.writtenRanges()) {
        const bytes = Buffer.alloc(length);
        await device.read(bytes, offset);
        hash.update(`${offset}`).update(bytes);
      }
      return hash.digest('hex');
    };
    expect(await digest(2, 4097)).toBe(await digest(0, MiB));
  });

  itWithLinux('is little larger than its data, and Linux can change all of it', async () => {
    const small = noise(9000);
    const many = Array.from({ length: 500 }, (_, i) => [`many/${i}`, small]);
    const tar = craftTar([['big', repeated(40)], ...many]);
    const { fs, device } = await built(tar);
    await fs.writeFile('/ours', small);
    await finish(fs, device);
    expect(device.size).toBeLessThanOrEqual(tar.length + 42 * MiB);
    const change =
      'head -c 100000 big > new; sync; mv new many/0; fallocate -p -o 10M -l 20M big; sync; rm -r many ours';
    await withLinuxMount(device, '', (directory) => sh(directory, change));
    await btrfsCheck(device);
  });

  itWithLinux('stores equal files once, in extents that Linux can delete', async () => {
    const data = noise(9 * MiB + 1, 5);
    const { fs, device } = await built(
      craftTar([
        ['a', data],
        ['b', data],
        ['c', repeated(3)],
      ]),
      { dedupe: true },
    );
    expect(await addresses(fs, '/b')).toEqual(await addresses(fs, '/a'));
    expect((await fs.info()).used).toBeLessThan(11 * MiB);
    await finish(fs, device);
    await withLinuxMount(device, '', (directory) => sh(directory, 'cmp a b; rm a c; sync; rm b; sync; echo x > new'));
    await btrfsCheck(device);
  });
});
