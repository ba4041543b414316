import { SimulatedDisk } from 'btrfs-ts/testing';
import { expect, it, vi } from 'vitest';
import { bulk, MiB } from '../support/churn.js';
import { useFakeTimers } from '../support/fake-timers.js';
import { CLEAN, expectFiles, findSectors, newArray, writeFiles } from '../support/raid.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

/** Runs `change` once a sweep has made its plan, while it waits for the timer of its rate limit. */
async function heldSweep(start, change) {
  useFakeTimers();
  const sweeping = start({ rate: 1e12 });
  try {
    while (vi.getTimerCount() === 0) await new Promise(setImmediate);
    await change();
    vi.runOnlyPendingTimers();
  } finally {
    vi.useRealTimers();
  }
  return sweeping;
}

const spyOnWrites = (disks) => disks.map((disk) => vi.spyOn(disk, 'write'));

it('a replacement passes over a removed chunk whose address a new one has', async () => {
  const { fs } = await newVolume({ size: '80M' });
  const target = new SimulatedDisk('80M');
  for (const name of 'abcd') {
    const handle = await fs.open(`/${name}`, 'w');
    await handle.allocate(0, 8 * MiB);
    await handle.close();
  }
  const files = new Map([['/new', bulk(9 * MiB)]]);
  const start = (options) => fs.devices.replace(1, target, options);
  const result = await heldSweep(start, async () => {
    for (const name of 'bd') await fs.unlink(`/${name}`);
    await fs.sync();
    await fs.transaction((tx) => tx.mkdir('/next commit'));
    // After a rollback, the next chunk gets the address of that of `d`, and the place of that of `b`.
    const tx = await fs.begin();
    await tx.mkdir('/undone');
    await tx.rollback();
    await writeFiles(fs, files);
  });
  expect(result).toEqual({ files: [] });
  await expectFiles(fs, files);
  await finish(fs, target);
});

it('a scrub only reports after a read-only remount', async () => {
  const { fs: first, disks } = await newArray('raid5', { size: '32M', format: { metadata: 'raid1' } });
  const bytes = noise(200_000);
  await writeFiles(first, new Map([['/gone', bytes]]));
  await first.rm('/gone');
  await first.unmount();
  const [{ disk, offset }] = await findSectors(disks, bytes);
  disk.flipBit(offset);
  const fs = await mountForTest(disks);
  const file = await fs.open('/reserved', 'w');
  await file.allocate(0, MiB);
  await file.close();
  let writes;
  const result = await heldSweep(
    (options) => fs.scrub(options),
    async () => {
      await fs.remount({ readOnly: true });
      writes = spyOnWrites(disks);
    },
  );
  expect(result).toMatchObject({ ...CLEAN, mismatches: 1 });
  for (const write of writes) expect(write).not.toHaveBeenCalled();
  await finish(fs, disks);
});

it('a replacement ends at a read-only remount, and writes no more', async () => {
  const { fs, disks } = await newArray('raid1');
  const target = new SimulatedDisk('64M');
  let writes;
  const replacing = heldSweep(
    (options) => fs.devices.replace(1, target, options),
    async () => {
      await fs.remount({ readOnly: true });
      writes = spyOnWrites([...disks, target]);
    },
  );
  await expect(replacing).rejects.toMatchObject({ code: 'EROFS' });
  for (const write of writes) expect(write).not.toHaveBeenCalled();
  await finish(fs, disks);
});
