import { deepStrictEqual } from 'node:assert';
import * as hostFiles from 'node:fs/promises';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MemoryDevice } from 'btrfs-ts';
import { buildIoctls } from '../../../bench/support/ioctls.js';
import { btrfs, describeWith, mkfsBtrfs, run, tempDir, withLinuxMount } from '../../support/judges.js';
import { runFactor, seed } from '../../support/property.js';
import { finish, mountForTest, newVolume, noise } from '../../support/volume.js';
import { apply, deepVolume, FILES, fillDeep, SECTOR, steps } from '../../support/query-workload.js';

const RANGES = [{}, { start: 5 * SECTOR + 1, length: 9 * SECTOR }, { start: 45 * SECTOR }, { start: 0, length: 1 }];

/** FICLONERANGE, which no common command makes. */
const CLONE_RANGE = `import fcntl, os, struct, sys
source, target = os.open(sys.argv[1], os.O_RDONLY), os.open(sys.argv[2], os.O_WRONLY)
fcntl.ioctl(target, 0x4020940d, struct.pack('qQQQ', source, *map(int, sys.argv[3:])))`;

/** The calls of the library that the workload makes, done by Linux below `top`. */
function linuxFiles(top) {
  const inMount =
    (call) =>
    (path, ...rest) =>
      hostFiles[call](top + path, ...rest);
  const fallocate = (path, offset, length, ...flags) =>
    run('fallocate', [...flags, '-o', offset, '-l', length, top + path]);
  return {
    ...Object.fromEntries(['writeFile', 'unlink', 'chmod', 'stat'].map((call) => [call, inMount(call)])),
    open: async (path) =>
      Object.assign(await hostFiles.open(top + path, 'r+'), {
        punchHole: (offset, length) => fallocate(path, offset, length, '--punch-hole'),
        allocate: (offset, length, { keepSize }) =>
          fallocate(path, offset, length, ...(keepSize ? ['--keep-size'] : [])),
      }),
    reflink: (source, target, { sourceOffset, targetOffset, length }) =>
      run('python3', ['-c', CLONE_RANGE, top + source, top + target, sourceOffset, length, targetOffset]),
    sync: () => btrfs('filesystem', 'sync', top),
    subvolumes: {
      create: (path) => btrfs('subvolume', 'create', top + path),
      snapshot: (source, target) => btrfs('subvolume', 'snapshot', top + source, top + target),
      delete: (path) => btrfs('subvolume', 'delete', top + path),
    },
  };
}

async function expectSameAnswers(ioctls, device, subvolumes) {
  const fs = await mountForTest(device, { readOnly: true });
  const orCode = (promise) => promise.catch(({ code }) => code);
  await withLinuxMount(device, 'ro', async (top) => {
    const paths = subvolumes.flatMap((home) => [...FILES, 'filler-0', ''].map((name) => `${home}/${name}`));
    const queries = paths.flatMap((path) => RANGES.map((range) => ({ path, range })));
    const theirs = queries.map(({ path, range }) => ({ path: top + path, ...range }));
    const [maps, counts] = [await ioctls.fiemap(theirs), await ioctls.count(theirs)];
    for (const [index, { path, range }] of queries.entries()) {
      const scan = fs.fiemap(path, range);
      const ours = [path, range, await orCode(scan.toArray()), await orCode(scan.count())];
      deepStrictEqual(ours, [path, range, maps.answers[index], counts.answers[index]]);
    }
    const addresses = (await fs.backrefs.extents().toArray()).flatMap(({ address, length }) => [
      ...[address, address + length / 2 + 1, address + length],
    ]);
    for (const ignoreOffset of [false, true]) {
      const { answers } = await ioctls.inodes(top, addresses, { ignoreOffset });
      for (const [index, address] of addresses.entries()) {
        deepStrictEqual(
          [address, await orCode(fs.backrefs.inodes(address, { ignoreOffset }))],
          [address, answers[index]],
        );
      }
    }
    for (const path of ['/', subvolumes[0], `${subvolumes[0]}/wide`]) {
      const { total, exclusive, shared } = await fs.diskUsage(path);
      const line = (await btrfs('filesystem', 'du', '--summarize', '--raw', top + path)).split('\n')[1];
      expect([total, exclusive, shared]).toEqual(line.trim().split(/ +/, 3).map(Number));
    }
  });
  await finish(fs, device);
}

const scripts = (offset) => fc.sample(steps, { seed: seed + offset, numRuns: 3 });
const runs = Array.from({ length: Math.ceil(runFactor) }, (_, index) => index);

describeWith(
  'linux',
  'cc',
  'python3',
)('fiemap, inodes and disk usage equal the answers of Linux', () => {
  it.each(runs)('on an image that Linux churned, snapshotted and balanced (%i)', async (round) => {
    const ioctls = await buildIoctls(tempDir());
    const features = round % 2 ? '^no-holes,^skinny-metadata' : 'no-holes';
    const device = await mkfsBtrfs(new MemoryDevice('512M'), ['--nodesize', '4096', '-O', features]);
    const volume = { subvolumes: ['/s0'], made: 1 };
    await withLinuxMount(device, 'compress=lzo', async (top) => {
      volume.fs = linuxFiles(top);
      await fillDeep(volume.fs);
      for (const [index, script] of scripts(round).entries()) {
        for (const step of script) await apply(volume, step);
        await volume.fs.sync();
        if (index === 1) await btrfs('balance', 'start', '--full-balance', top);
      }
      await btrfs('subvolume', 'sync', top);
    });
    await expectSameAnswers(ioctls, device, volume.subvolumes);
  });

  it.each(runs)('on an image that we churned (%i)', async (round) => {
    const volume = await deepVolume();
    for (const step of scripts(100 + round).flat()) await apply(volume, step);
    await volume.fs.subvolumes.sync();
    await volume.fs.unmount();
    await expectSameAnswers(await buildIoctls(tempDir()), volume.device, volume.subvolumes);
  });

  it('for data that has not been written back', async () => {
    const ioctls = await buildIoctls(tempDir());
    const dirty = async (files) => {
      await files.writeFile('/file', noise(4 * SECTOR));
      const file = await files.open('/file', 'r+');
      await file.allocate(8 * SECTOR, 8 * SECTOR, {});
      await file.allocate(40 * SECTOR, 2 * SECTOR, { keepSize: true });
      await files.sync();
      for (const [start, count] of [
        [1, 1],
        [5, 5],
        [12, 1],
        [20, 2],
        [22, 1],
      ]) {
        await file.write(noise(count * SECTOR), 0, count * SECTOR, start * SECTOR);
      }
      await file.close();
    };
    const shape = (map) => map.map((extent) => ({ ...extent, address: extent.address > 0 }));
    const ranges = [...RANGES, { start: 21 * SECTOR, length: SECTOR }];
    const { fs, device } = await newVolume();
    await dirty(fs);
    await withLinuxMount(await mkfsBtrfs(new MemoryDevice('256M')), '', async (top) => {
      await dirty(linuxFiles(top));
      const { answers } = await ioctls.fiemap(ranges.map((range) => ({ path: `${top}/file`, ...range })));
      expect(answers[0].filter(({ flags }) => flags & 0x4)).toHaveLength(4);
      for (const [index, range] of ranges.entries()) {
        expect(shape(await fs.fiemap('/file', range).toArray())).toEqual(shape(answers[index]));
      }
    });
    await finish(fs, device);
  });
});
