import { MemoryDevice, mkfs } from 'btrfs-ts';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { contextOf } from '../../../src/api/context.js';
import {
  CLEAN,
  expectFiles,
  expectFilesOn,
  findSectors,
  newArray,
  sampleFiles,
  SHAPES,
  unplug,
  writeFiles,
} from '../../support/raid.js';
import { finish, mountForTest, newVolume, noise } from '../../support/volume.js';

const MiB = 1 << 20;

describe('add', () => {
  it('is the way out of a full volume', async () => {
    const { fs, device } = await newVolume({ size: '32M' });
    const big = noise(24 * MiB);
    await expect(fs.writeFile('/a', big)).rejects.toMatchObject({ code: 'ENOSPC' });
    const added = new MemoryDevice('64M');
    expect(await fs.devices.add(added)).toBe(2);
    await expectFiles(fs, await writeFiles(fs, new Map([['/a', big]])));
    const [list, usage] = [await fs.devices.list(), await fs.devices.usage()];
    expect(list).toMatchObject([
      { id: 1, device, size: 32 * MiB, missing: false, stale: false, seed: false },
      { id: 2, device: added, size: 64 * MiB },
    ]);
    expect(usage[1].chunks).toContainEqual({ type: 'data', profile: 'single', bytes: expect.any(Number) });
    for (const [i, { size, unallocated, chunks }] of usage.entries()) {
      expect(chunks.reduce((total, { bytes }) => total + bytes, 0)).toBe(size - unallocated);
      expect(list[i].allocated).toBe(size - unallocated);
    }
    await finish(fs, [device, added]);
  });

  it('gives the submission queue one submitter for each device', async () => {
    const devices = [0, 1, 2].map(() => new MemoryDevice('64M'));
    await mkfs(devices.slice(0, 2));
    const fs = await mountForTest(devices.slice(0, 2));
    const { mount } = contextOf(fs);
    expect(mount.queues.submission.limit).toBe(2);
    await fs.devices.add(devices[2]);
    await fs.remount({ threadPool: 8 });
    expect(mount.queues.submission.limit).toBe(3);
    await fs.devices.remove(1);
    expect(mount.queues.submission.limit).toBe(2);
    await fs.unmount();
  });

  it('refuses what cannot join, and leaves it alone', async () => {
    const { fs, disks } = await newArray('raid1');
    const [used, failing] = [new SimulatedDisk('64M'), new SimulatedDisk('64M')];
    await mkfs(used);
    const { writes } = used.counts;
    failing.inject('failWrite', { times: Infinity });
    const readOnly = Object.assign(new SimulatedDisk('64M'), { readOnly: true });
    for (const join of [(device) => fs.devices.add(device), (device) => fs.devices.replace(1, device)]) {
      for (const [device, code] of [
        [disks[1], 'EEXIST'],
        [used, 'EEXIST'],
        [new MemoryDevice('1M'), 'ENOSPC'],
        [readOnly, 'EROFS'],
        [failing, 'EIO'],
      ]) {
        await expect(join(device)).rejects.toMatchObject({ code });
      }
      await expect(join('disk.img')).rejects.toThrow(/device/);
    }
    await expect(fs.devices.replace(3, used)).rejects.toThrow(/no device 3/);
    await expect(fs.devices.replace(1, new MemoryDevice('63M'))).rejects.toThrow(/too small/);
    expect([used.counts.writes, fs.readOnly]).toEqual([writes, false]);
    expect(await fs.devices.add(used, { force: true })).toBe(3);
    await finish(fs, [...disks, used]);
  });
});

describe('replace', () => {
  const junk = noise(16 * MiB);
  const cases = [
    ...['single', 'dup', 'raid0', 'raid1', 'raid5'].map((profile) => [profile, 'present']),
    ...['raid1', 'raid10', 'raid5', 'raid6'].map((profile) => [profile, 'missing']),
    ['raid5', 'dead'],
  ];
  it.each(cases)('copies a device of %s that is %s, beside a writer', async (profile, state) => {
    let { fs, disks } = await newArray(profile, { disk: { reorder: true } });
    const files = await writeFiles(fs, new Map([...sampleFiles(1), ['/big', noise(2 * MiB)]]));
    const [old] = disks;
    if (state === 'dead') unplug(old);
    if (state === 'missing') {
      await fs.unmount();
      fs = await mountForTest(disks.slice(1), { degraded: true });
    }
    const target = new SimulatedDisk('70M', { reorder: true });
    // What it held before must not count as zeros.
    await target.write(junk, MiB);
    const progress = [];
    let finished = false;
    const replacing = fs.devices
      .replace(1, target, { onProgress: ({ done }) => progress.push(done) })
      .finally(() => (finished = true));
    for (let round = 0; !finished && round < 6; round++) {
      files.set(`/beside-${round % 5}`, noise(50_000 + 30_000 * round, round));
      await fs.writeFile(`/beside-${round % 5}`, files.get(`/beside-${round % 5}`));
      if (round % 2) await fs.sync();
    }
    expect(await replacing).toEqual({ files: [] });
    expect(progress.length).toBeGreaterThan(1);
    expect((await fs.devices.list())[0]).toMatchObject({ id: 1, device: target, missing: false, stale: false });
    expect(await fs.scrub()).toMatchObject(CLEAN);
    disks = disks.with(0, target);
    await finish(fs, disks);
    await expectFilesOn(disks.slice(0, disks.length - SHAPES[profile].tolerance), files);
    if (state === 'present') await expect(mountForTest(old, { degraded: true })).rejects.toThrow(/not a btrfs volume/);
  });

  it('leaves the volume as it was if it is cancelled or the new device fails', async () => {
    const { fs, disks } = await newArray('raid1');
    const files = await writeFiles(fs, new Map([['/big', noise(8 * MiB)]]));
    const [target, controller] = [new SimulatedDisk('64M'), new AbortController()];
    const cancelled = fs.devices.replace(2, target, {
      signal: controller.signal,
      onProgress: () => controller.abort(),
    });
    await expect(fs.devices.add(new MemoryDevice('64M'))).rejects.toMatchObject({ code: 'EBUSY' });
    await expect(fs.scrub()).rejects.toMatchObject({ code: 'EBUSY' });
    await expect(cancelled).rejects.toMatchObject({ name: 'AbortError' });
    for (const fault of ['failWrite', 'failFlush']) {
      const onProgress = () => target.inject(fault);
      await expect(fs.devices.replace(2, target, { onProgress })).rejects.toMatchObject({ code: 'EIO' });
      target.setFaults();
    }
    expect((await fs.devices.list())[1].device).toBe(disks[1]);
    await finish(fs, disks);
    await expectFilesOn(disks[1], files);
  });

  it('names the files that nothing could supply', async () => {
    const { fs, disks } = await newArray('single', { count: 1 });
    const bytes = noise(50_000, 99);
    await fs.writeFile('/hurt', bytes);
    const others = await writeFiles(fs, sampleFiles());
    const [{ disk, offset }] = await findSectors(disks, bytes);
    disk.flipBit(offset);
    const target = new MemoryDevice('64M');
    expect((await fs.devices.replace(1, target)).files).toMatchObject([{ path: '/hurt' }]);
    await expect(fs.readFile('/hurt')).rejects.toMatchObject({ code: 'EIO' });
    await expectFiles(fs, others);
    await fs.rm('/hurt');
    await finish(fs, target);
  });
});
