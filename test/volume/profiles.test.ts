import { existsSync } from 'node:fs';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { createImage } from 'btrfs-ts/node';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { tempPath } from '../support/judges.js';
import { CLEAN, chunksOf, expectFiles, newArray, sampleFiles, writeFiles } from '../support/raid.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const MiB = 1 << 20;
const writesOf = (disks) => disks.map(({ counts }) => counts.writes);
const bytesRead = (disks) => disks.reduce((total, { counts }) => total + counts.bytesRead, 0);

describe('profiles', () => {
  it.each([
    ['raid1', [40, 24, 24], 30],
    ['raid10', [32, 32, 20, 20], 36],
    ['raid5', [36, 36, 20], 38],
  ])('fills %s on devices of different sizes', async (profile, sizes, least) => {
    const disks = sizes.map((size) => new MemoryDevice(size * MiB));
    await mkfs(disks, { data: profile, metadata: profile });
    let fs = await mountForTest(disks);
    const [files, piece] = [new Map(), noise(MiB + 4096)];
    const fill = async () => {
      for (;;) {
        await fs.writeFile(`/${files.size}`, piece);
        files.set(`/${files.size}`, piece);
        if (files.size % 4 === 0) await fs.sync();
      }
    };
    await expect(fill()).rejects.toMatchObject({ code: 'ENOSPC' });
    expect(files.size).toBeGreaterThanOrEqual(least);
    await fs.unmount();
    fs = await mountForTest(disks.toReversed());
    await expectFiles(fs, files);
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await finish(fs, disks);
  });

  it('keeps stripes off the second superblock', async () => {
    const disks = [0, 1, 2].map(() => new MemoryDevice('96M'));
    await mkfs(disks, { data: 'raid5', metadata: 'raid1' });
    const fs = await mountForTest(disks);
    const piece = noise(10 * MiB);
    const files = await writeFiles(fs, new Map(Array.from({ length: 14 }, (_, i) => [`/${i}`, piece])));
    expect((await fs.devices.list()).every(({ allocated }) => allocated > 66 * MiB)).toBe(true);
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await expectFiles(fs, files);
    await finish(fs, disks);
  });

  it('has all devices at work at once, within the cap on requests', async () => {
    const { fs, disks } = await newArray('raid0', { disk: { reorder: true }, options: { queueDepth: 3 } });
    const files = await writeFiles(fs, new Map([['/a', noise(3 * MiB)]]));
    for (const { counts } of disks) counts.mostInFlight = 0;
    await expectFiles(fs, files);
    expect(disks.map(({ counts }) => counts.mostInFlight)).toEqual([3, 3, 3]);
    await fs.remount({ queueDepth: 1 });
    for (const { counts } of disks) counts.mostInFlight = 0;
    await expectFiles(fs, await writeFiles(fs, sampleFiles()));
    expect(disks.map(({ counts }) => counts.mostInFlight)).toEqual([1, 1, 1]);
    await expect(fs.remount({ queueDepth: 0 })).rejects.toThrow(/queueDepth/);
    await finish(fs, disks);
  });

  it.each([
    ['raid5', 3],
    ['raid5', 4],
    ['raid6', 8],
  ])('writes whole rows of %s on %i devices without reading', async (data, count) => {
    const { fs, disks } = await newArray(data, { count, format: { metadata: 'raid1' } });
    await writeFiles(fs, sampleFiles());
    const before = bytesRead(disks);
    await writeFiles(fs, new Map([['/rows', noise(3 * MiB)]]));
    // A commit looks at each first superblock.
    expect(bytesRead(disks) - before).toBe(4096 * disks.length);
    await finish(fs, disks);
  });

  it.each([
    { checksum: 'xxhash', nodeSize: '4K' },
    { checksum: 'sha256', nodeSize: '64K' },
    { features: { mixedGroups: true }, nodeSize: '4K' },
  ])('keeps raid6 with %j', async (format) => {
    const { fs, disks } = await newArray('raid6', { count: 5, format });
    const files = await writeFiles(fs, sampleFiles());
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await finish(fs, disks);
    const degraded = await mountForTest(disks.slice(2), { degraded: true, readOnly: true });
    await expectFiles(degraded, files);
    await degraded.unmount();
  });
});

describe('refusals', () => {
  it.each([
    ['raid1', 1],
    ['raid1c3', 2],
    ['raid1c4', 3],
    ['raid10', 1],
    ['raid5', 1],
    ['raid6', 2],
  ])('refuses %s on %i devices before it writes', async (profile, count) => {
    const disks = Array.from({ length: count }, () => new SimulatedDisk('64M'));
    for (const options of [{ data: profile }, { metadata: profile }]) {
      await expect(mkfs(disks, options)).rejects.toThrow(`${profile} needs at least ${count + 1} devices`);
    }
    expect(writesOf(disks)).toEqual(Array(count).fill(0));
    const path = tempPath();
    await expect(createImage(path, { size: '64M', data: profile })).rejects.toMatchObject({ code: 'EINVAL' });
    expect(existsSync(path)).toBe(false);
  });

  it('refuses one device twice, a copy, and devices of different volumes', async () => {
    const blank = new SimulatedDisk('64M');
    await expect(mkfs([blank, blank])).rejects.toThrow(/given twice/);
    const [ours, theirs] = [await newArray('raid1'), await newArray('raid1')];
    for (const { fs } of [ours, theirs]) await fs.unmount();
    const [a, b] = ours.disks;
    const all = [blank, a, b, ...theirs.disks];
    const before = writesOf(all);
    for (const degraded of [false, true]) {
      await expect(mountForTest([a, b, a], { degraded })).rejects.toThrow(/device 1 .* given twice/);
      await expect(mountForTest([a, b, b.clone()], { degraded })).rejects.toThrow(/device 2 .* copy of it/);
      await expect(mountForTest([a, theirs.disks[1]], { degraded })).rejects.toThrow(/different volumes/);
    }
    await expect(mountForTest([a, b, blank])).rejects.toThrow(/index 2: not a btrfs volume/);
    await expect(mkfs([blank, a])).rejects.toMatchObject({ code: 'EEXIST' });
    expect(writesOf(all)).toEqual(before);
  });

  it('names a missing device by id and UUID', async () => {
    const { fs, disks } = await newArray('raid5');
    const [, second, third] = await fs.devices.list();
    await fs.unmount();
    await expect(mountForTest([disks[0], disks[2]])).rejects.toMatchObject({
      code: 'ENODEV',
      message: expect.stringMatching(`device 2 \\(UUID ${second.uuid}\\) is missing.*degraded`),
    });
    const tooFew = mountForTest(disks[0], { degraded: true, readOnly: true });
    await expect(tooFew).rejects.toThrow(new RegExp(`${third.uuid}.*not even degraded`));
  });

  it('fails only the files that lay on a lost device', async () => {
    const { fs, disks } = await newArray('single', { format: { metadata: 'raid1' } });
    const piece = noise(4 * MiB);
    const files = await writeFiles(fs, new Map(Array.from({ length: 8 }, (_, i) => [`/${i}`, piece])));
    await fs.unmount();
    expect(new Set((await chunksOf(disks)).map(({ stripes }) => stripes.length))).toEqual(new Set([1, 2]));
    await expect(mountForTest(disks[0], { degraded: true })).rejects.toThrow(/device 2 .*readOnly/);
    const degraded = await mountForTest(disks[0], { degraded: true, readOnly: true });
    const outcomes = new Set();
    for (const path of files.keys()) {
      outcomes.add(
        await degraded.readFile(path).then(
          (bytes) => bytes.equals(piece),
          ({ code }) => code,
        ),
      );
    }
    expect(outcomes).toEqual(new Set([true, 'EIO']));
    await degraded.unmount();
  });
});
