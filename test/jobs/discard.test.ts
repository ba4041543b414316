import { MemoryDevice, mkfs } from 'btrfs-ts';
import { createImage } from 'btrfs-ts/node';
import { describe, expect, it, vi } from 'vitest';
import { churn, KiB, leaveSparse, MiB, newArray } from '../support/churn.js';
import { useFakeTimers } from '../support/fake-timers.js';
import { listTree } from '../support/file-tree.js';
import { tempPath } from '../support/judges.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const memoryOf = (device) => device.writtenRanges().reduce((total, { length }) => total + length, 0);
const untilDiscarded = (fs) => expect.poll(async () => (await fs.stats()).discard.waiting, { timeout: 60_000 }).toBe(0);

describe('the discard option', () => {
  it('gives memory back, merged, and only after the commit that freed it', () =>
    withVolume({ options: { discard: true } }, async (fs, device) => {
      for (let i = 0; i < 100; i++) await fs.writeFile(`/f${i}`, noise(200 * KiB));
      await fs.sync();
      await untilDiscarded(fs);
      const [full, discard] = [memoryOf(device), vi.spyOn(device, 'discard')];
      for (let i = 0; i < 100; i++) await fs.unlink(`/f${i}`);
      await new Promise((resolve) => setTimeout(resolve, 250));
      expect(discard).not.toHaveBeenCalled();
      await fs.sync();
      await expect.poll(() => memoryOf(device), { timeout: 60_000 }).toBeLessThan(full - 19 * MiB);
      expect(discard.mock.calls.length).toBeLessThan(20);
    }));

  it('limits its rate, spares what is used again meanwhile, and finishes at an unmount', async () => {
    useFakeTimers();
    const { fs, device } = await newVolume({ size: '32M' });
    for (let i = 0; i < 1000; i++) await fs.writeFile(`/f${i}`, noise(4 * KiB, i));
    await fs.sync();
    await fs.remount({ discard: true });
    for (let i = 0; i < 1000; i += 2) await fs.unlink(`/f${i}`);
    await fs.sync();
    const discard = vi.spyOn(device, 'discard');
    await vi.advanceTimersByTimeAsync(100);
    await fs.sync();
    expect(discard.mock.calls.length).toBeGreaterThan(0);
    expect(discard.mock.calls.length).toBeLessThanOrEqual(200);
    for (let i = 0; i < 1500; i++) await fs.writeFile(`/g${i}`, noise(4 * KiB, i));
    const before = discard.mock.calls.length;
    await finish(fs, device);
    expect(discard.mock.calls.length).toBeGreaterThan(before);
  });

  it('is silent during a transaction, and bears a device that fails it', () =>
    withVolume({ options: { discard: true } }, async (fs, device) => {
      await fs.writeFile('/file', noise(MiB));
      await fs.sync();
      await fs.unlink('/file');
      const discard = vi.spyOn(device, 'discard').mockRejectedValue(new Error('worn out'));
      const onError = vi.fn();
      await fs.remount({ onError });
      const tx = await fs.begin();
      discard.mockClear();
      await new Promise((resolve) => setTimeout(resolve, 250));
      expect(discard).not.toHaveBeenCalled();
      await tx.rollback();
      await untilDiscarded(fs);
      expect(onError.mock.calls[0][0].message).toMatch(/a discard failed.*worn out/);
      await expect(fs.trim()).rejects.toMatchObject({ code: 'EIO' });
      await fs.writeFile('/file', 'still writable');
    }));
});

describe('trim', () => {
  it.each(['dup', 'raid10', 'raid5'])('discards the free space of %s, and nothing else', async (data) => {
    const { fs, devices } = await newArray(data === 'dup' ? 1 : 4, '96M', { data });
    await churn(fs, { files: 10, snapshots: 1 });
    await leaveSparse(fs, 20, 20);
    await fs.mkdir('/removes the empty groups');
    const memory = () => devices.reduce((total, device) => total + memoryOf(device), 0);
    const [files, before] = [await listTree(fs), memory()];
    expect(await fs.trim({ minLength: '1G' })).toBe(0);
    expect(await fs.trim()).toBeGreaterThan(40 * MiB);
    expect(memory()).toBeLessThan(before - (data === 'raid5' ? 0 : 36 * MiB));
    expect(await listTree(fs)).toEqual(files);
    expect(await fs.scrub()).toMatchObject({ corrected: 0, uncorrectable: 0 });
    await finish(fs, devices);
  });

  it('is refused for an image file, and on a read-only mount', async () => {
    const image = await createImage(tempPath(), { size: '32M', discard: true, threadPool: 0 });
    await expect(image.trim()).rejects.toMatchObject({ code: 'ENOTSUP' });
    await image.unmount();
    const device = new MemoryDevice('32M');
    await mkfs(device);
    const fs = await mountForTest(device, { readOnly: true });
    await expect(fs.trim()).rejects.toMatchObject({ code: 'EROFS' });
    await fs.unmount();
  });
});
