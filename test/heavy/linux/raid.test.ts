// Linux judges every mirror and parity byte, both ways.
import { readFileSync, writeFileSync } from 'node:fs';
import { createImage, FileDevice, openImage } from 'btrfs-ts/node';
import { expect, it } from 'vitest';
import {
  btrfs,
  btrfsCheck,
  describeWithLinux,
  mkfsBtrfs,
  run,
  tempImage,
  tempPath,
  withDegradedLinuxMounts,
  withLinuxMount,
  withLoopDevices,
} from '../../support/judges.js';
import { CLEAN, chunksOf, expectFiles, sampleFiles, SHAPES, subsets, writeFiles } from '../../support/raid.js';
import { noise, prose } from '../../support/volume.js';

/** Linux says this of the record that it keeps for a seed device. */
const SEED_RECORD = { allow: /maj:min changed from 0:0/ };
const QUIET = { threadPool: 0, commitInterval: 0 };

/** Each 128 KiB shrinks to a little over 64 KiB, so every compressed extent straddles a stripe boundary. */
function halfCompressible(seed) {
  return Buffer.concat([0, 1, 2, 3, 4].flatMap((i) => [noise(70 << 10, seed + i), prose(58 << 10, seed + i)]));
}

const filesFor = (seed) => new Map([...sampleFiles(seed), [`/straddling-${seed}`, halfCompressible(seed)]]);

function expectLinuxFiles(directory, files) {
  for (const [path, bytes] of files) expect(readFileSync(directory + path).equals(bytes), path).toBe(true);
}

async function expectLinuxScrub(directory) {
  const report = await btrfs('scrub', 'start', '-B', '-R', '-r', directory);
  const counts = [...report.matchAll(/(\w+_errors): (\d+)/g)];
  expect(counts.length).toBeGreaterThan(4);
  expect(counts.filter(([, , count]) => count !== '0').map(([line]) => line)).toEqual([]);
}

/** What is left after each loss that the profile tolerates. */
async function survivorsOf(paths, profile) {
  const { tolerance } = SHAPES[profile];
  const losses = Array.from({ length: tolerance }, (_, i) => subsets(paths, i + 1)).flat();
  if (profile === 'raid10') {
    const devices = await Promise.all(paths.map((path) => FileDevice.open(path, { readOnly: true })));
    const pairs = (await chunksOf(devices)).flatMap(({ stripes }) => [stripes.slice(0, 2), stripes.slice(2)]);
    await Promise.all(devices.map((device) => device.close()));
    const spares = (lost) => pairs.every((pair) => pair.some(({ deviceId }) => !lost.includes(paths[deviceId - 1])));
    losses.push(...subsets(paths, 2).filter(spares));
  }
  return losses.map((lost) => paths.filter((path) => !lost.includes(path)));
}

async function withImage(paths, options, work) {
  const fs = await openImage(paths, { ...QUIET, ...options });
  try {
    return await work(fs);
  } finally {
    await fs.unmount();
  }
}

describeWithLinux('profiles beside Linux', () => {
  const profiles = ['raid0', 'raid1', 'raid1c3', 'raid1c4', 'raid10', 'raid5', 'raid6'];

  it.each(profiles)('Linux reads and scrubs our %s, whole and degraded', async (profile) => {
    const paths = Array.from({ length: SHAPES[profile].count }, (_, i) => tempPath(`${i}.img`));
    const fs = await createImage(paths, { ...QUIET, size: '256M', data: profile, metadata: profile });
    const files = await writeFiles(fs, sampleFiles(1));
    await fs.remount({ compressForce: 'zstd' });
    for (const [path, bytes] of await writeFiles(fs, filesFor(2))) files.set(path, bytes);
    await fs.unmount();
    expect(await btrfs('inspect-internal', 'dump-super', paths[0])).toMatch(/COMPRESS_ZSTD/);
    await withDegradedLinuxMounts(paths, await survivorsOf(paths, profile), (directory) =>
      expectLinuxFiles(directory, files),
    );
    await withLinuxMount(paths, '', async (directory) => {
      expectLinuxFiles(directory, files);
      await expectLinuxScrub(directory);
      for (const [path, bytes] of sampleFiles(3)) writeFileSync(directory + path, files.set(path, bytes).get(path));
    });
    await withImage(paths, {}, async (again) => {
      await expectFiles(again, files);
      expect(await again.scrub()).toMatchObject(CLEAN);
    });
  });

  it.each(profiles)("we read and scrub Linux's %s, whole and degraded", async (profile) => {
    const count = SHAPES[profile].count + Number(profile === 'raid6');
    const paths = Array.from({ length: count }, (_, i) => tempImage(`${300 + 20 * i}M`));
    await mkfsBtrfs(paths, ['-d', profile, '-m', profile]);
    const files = filesFor(4);
    await withLinuxMount(paths, 'compress-force=zlib', (directory) => {
      for (const [path, bytes] of files) writeFileSync(directory + path, bytes);
    });
    for (const survivors of await survivorsOf(paths, profile)) {
      await withImage(survivors, { degraded: true, readOnly: true }, (fs) => expectFiles(fs, files));
    }
    await withImage(paths.toReversed(), {}, async (fs) => {
      await expectFiles(fs, files);
      expect(await fs.scrub()).toMatchObject(CLEAN);
      await writeFiles(fs, sampleFiles(5));
    });
    await btrfsCheck(paths);
  });

  it('Linux takes a volume that we wrote degraded, replaced into and added to, with its error counters', async () => {
    const paths = [0, 1, 2].map((i) => tempPath(`${i}.img`));
    const made = await createImage(paths, { ...QUIET, size: '256M', data: 'raid5', metadata: 'raid1' });
    const files = await writeFiles(made, sampleFiles(1));
    await made.unmount();
    const [replacement, added] = await Promise.all([0, 1].map(() => FileDevice.create(tempPath(), '256M')));
    let failures = 0;
    const flaky = {
      size: added.size,
      read: (into, offset) => (failures-- > 0 ? Promise.reject(new Error('bad sector')) : added.read(into, offset)),
      write: (data, offset) => added.write(data, offset),
      flush: () => added.flush(),
    };
    await withImage(paths.slice(1), { degraded: true }, async (fs) => {
      for (const [path, bytes] of await writeFiles(fs, sampleFiles(2))) files.set(path, bytes);
      await fs.devices.replace(1, replacement);
      await fs.devices.add(flaky);
      failures = 2;
      await fs.scrub({ devices: [4] });
    });
    await Promise.all([replacement.close(), added.close()]);
    const work = async (directory, loops) => {
      expectLinuxFiles(directory, files);
      await expectLinuxScrub(directory);
      expect(await btrfs('device', 'stats', loops[3])).toMatch(/read_io_errs +2\n/);
    };
    const all = [replacement.path, ...paths.slice(1), added.path];
    await withLinuxMount(all, '', work);
    await withDegradedLinuxMounts(all, [all.toSpliced(2, 1)], (directory) => expectLinuxFiles(directory, files));
  });

  it('sprouts a seed for Linux, and reads and writes the sprout that Linux made', async () => {
    const seed = await mkfsBtrfs(tempImage('256M'));
    const old = sampleFiles(1);
    await withImage(seed, {}, (fs) => writeFiles(fs, old));
    await run('btrfstune', ['-S', '1', seed]);
    const before = await run('cksum', [seed]);
    await expect(openImage(seed, { readOnly: false })).rejects.toThrow(/seed.*devices\.add/);

    const ours = await FileDevice.create(tempPath(), '256M');
    const files = new Map([...old, ...sampleFiles(2)]);
    await withImage(seed, {}, async (fs) => {
      expect(fs.readOnly).toBe(true);
      await expectFiles(fs, old);
      expect(await fs.devices.add(ours)).toBe(2);
      await writeFiles(fs, sampleFiles(2));
      await fs.rm('/sample-1-4');
      files.delete('/sample-1-4');
      expect((await fs.devices.list()).map((device) => device.seed)).toEqual([true, false]);
      expect(await fs.scrub()).toMatchObject(CLEAN);
    });
    await ours.close();
    await expect(openImage(ours.path)).rejects.toThrow(/device 1 .* is missing/);
    await withLinuxMount([ours.path, seed], '', (directory) => expectLinuxFiles(directory, files), SEED_RECORD);

    const theirs = tempImage('256M');
    await withLoopDevices([theirs], ([blank]) => {
      const sprout = async (directory) => {
        await btrfs('device', 'add', blank, directory);
        await run('mount', ['-o', 'remount,rw', directory]);
        writeFileSync(`${directory}/new`, 'from Linux');
      };
      return withLinuxMount(seed, 'ro', sprout, SEED_RECORD);
    });
    await withImage([seed, theirs], {}, async (fs) => {
      await expectFiles(fs, new Map([...old, ['/new', Buffer.from('from Linux')]]));
      await writeFiles(fs, sampleFiles(3));
    });
    await btrfsCheck([theirs, seed]);
    expect(await run('cksum', [seed])).toBe(before);
  });
});
