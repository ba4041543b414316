import { buildFromTar, MemoryDevice, mkfs, OverlayDevice } from 'btrfs-ts';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { finish, mountForTest, newVolume } from '../support/volume.js';

const MiB = 1 << 20;
const small = () => newVolume({ size: '32M' });
const expectBusy = (call, words = /is mounted/) =>
  expect(call).rejects.toMatchObject({ code: 'EBUSY', message: expect.stringMatching(words) });

it('admits one writer beside any readers, and the next after an unmount', async () => {
  const { fs, device } = await small();
  await fs.writeFile('/file', 'first');
  await fs.sync();
  await expectBusy(mountForTest(device));
  await expectBusy(mountForTest([device], { readOnly: false }));
  const reader = await mountForTest(device, { readOnly: true });
  await expectBusy(reader.remount({ readOnly: false }));
  expect(await reader.readFile('/file', 'utf8')).toBe('first');
  await reader.unmount();
  await expectBusy(mountForTest(device));
  await fs.unmount();

  const outcomes = await Promise.allSettled([mountForTest(device), mountForTest(device)]);
  expect(outcomes.map(({ reason }) => reason?.code).sort()).toEqual(['EBUSY', undefined]);
  await finish(outcomes.find(({ value }) => value).value, device);
});

it('passes the claim on with remount, but not to a mount that has missed a commit', async () => {
  const { fs, device } = await small();
  await fs.remount({ readOnly: true });
  const second = await mountForTest(device);
  await expectBusy(fs.remount({ readOnly: false }));
  await second.writeFile('/file', 'second');
  await second.unmount();
  await expectBusy(fs.remount({ readOnly: false }), /someone else changed/);
  const third = await mountForTest(device);
  await fs.unmount();
  expect(await third.readFile('/file', 'utf8')).toBe('second');
  await finish(third, device);
});

it.each([false, true])('lets nothing overwrite a device that is mounted with readOnly: %s', async (readOnly) => {
  const [{ fs, device }, other] = [await small(), await small()];
  await fs.writeFile('/file', 'kept');
  await fs.remount({ readOnly });
  const before = Buffer.from(device.toBytes());
  for (const force of [false, true]) {
    await expectBusy(mkfs(device, { force }));
    await expectBusy(mkfs([new MemoryDevice('32M'), device], { force }));
    await expectBusy(buildFromTar(device, new Uint8Array(1024), { force }));
    await expectBusy(other.fs.devices.add(device, { force }));
    await expectBusy(other.fs.devices.replace(1, device, { force }));
  }
  expect(before.equals(device.toBytes())).toBe(true);
  await finish(fs, device);
  await mkfs(device, { force: true });
  await finish(other.fs, other.device);
});

it('follows devices that join and leave', async () => {
  const { fs, device: first } = await newVolume({ size: '64M' });
  const [second, third, tiny] = ['64M', '64M', '1M'].map((size) => new MemoryDevice(size));
  await fs.devices.add(second);
  await expectBusy(mkfs(second, { force: true }));
  await fs.devices.replace(2, third);
  await expectBusy(mkfs(third, { force: true }));
  await mkfs(second);
  await fs.devices.remove(2);
  await mkfs(third);
  await expect(fs.devices.add(tiny)).rejects.toMatchObject({ code: 'ENOSPC' });
  await tiny.resize(32 * MiB);
  await Promise.all([mkfs(tiny), expectBusy(mkfs(tiny), /being formatted/)]);
  await finish(fs, first);
});

it('tells the partitions of one disk apart', async () => {
  const disk = new MemoryDevice('40M');
  const table = Buffer.alloc(512);
  for (const [slot, first] of [2048, 34_816].entries()) {
    table[450 + 16 * slot] = 0x83;
    table.writeUInt32LE(first, 454 + 16 * slot);
    table.writeUInt32LE(32_768, 458 + 16 * slot);
  }
  table.writeUInt16BE(0x55aa, 510);
  await disk.write(table, 0);
  await mkfs(disk, { partition: 1 });
  const first = await mountForTest(disk);
  await expectBusy(mountForTest(disk, { partition: 1 }));
  await expectBusy(mkfs(disk, { partition: 1, force: true }));
  await expectBusy(mkfs(disk, { force: true }));
  await expectBusy(first.devices.add(disk, { force: true }));
  await expect(mkfs([disk, disk], { partition: 2 })).rejects.toThrow('EINVAL: one device was given twice');
  await mkfs(disk, { partition: 2 });
  const second = await mountForTest(disk, { partition: 2 });
  for (const fs of [first, second]) await fs.writeFile('/file', 'text');
  for (const fs of [first, second]) await fs.unmount();
});

it('lets overlays share a base, but not the device for their changes', async () => {
  const { fs, device } = await small();
  const changes = new MemoryDevice('32M');
  const overlays = [new OverlayDevice(device, changes), new OverlayDevice(device)];
  const sandboxes = await Promise.all(overlays.map((overlay) => mountForTest(overlay)));
  await expectBusy(mountForTest(overlays[1]));
  await expectBusy(mountForTest(new OverlayDevice(device, changes)));
  await expectBusy(mkfs(changes));
  for (const mounted of [...sandboxes, fs]) await mounted.unmount();
});

it('frees a device after a mount, a commit or an unmount that failed', async () => {
  const disk = new SimulatedDisk('32M');
  await mkfs(disk);
  await expect(mountForTest(disk, { subvolume: '/none' })).rejects.toMatchObject({ code: 'ENOENT' });
  await mkfs(disk, { force: true });
  const failIn = async (call) => {
    const fs = await mountForTest(disk);
    await fs.writeFile('/file', 'lost');
    disk.setFaults({ failWrite: 1 });
    await expect(fs[call]()).rejects.toMatchObject({ code: 'EIO' });
    disk.setFaults();
    return fs;
  };
  await failIn('unmount');
  await mkfs(disk, { force: true });
  const aborted = await failIn('sync');
  const fs = await mountForTest(disk);
  await expect(aborted.remount({ readOnly: false })).rejects.toMatchObject({ code: 'EROFS' });
  for (const copy of [disk.clone(), disk.afterPowerCut()]) await (await mountForTest(copy)).unmount();
  await finish(fs, disk);
});
