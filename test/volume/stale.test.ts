// Devices that are away, fail, and come back.
import { mkfs } from 'btrfs-ts';
import { NbdDevice } from 'btrfs-ts/node';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { btrfsCheck, itWith, tempImage } from '../support/judges.js';
import { startNbdServer } from '../support/nbd-servers.js';
import { CLEAN, expectFiles, expectFilesOn, newArray, sampleFiles, unplug, writeFiles } from '../support/raid.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const staleIds = async (fs) => (await fs.devices.list()).filter(({ stale }) => stale).map(({ id }) => id);

/** Writes a file that has no checksums, in place if it exists. */
async function writeInPlace(fs, bytes) {
  const file = await fs
    .open('/nocow', 'a')
    .then((made) => made.close())
    .then(() => fs.open('/nocow', 'r+'));
  await fs.setFlags('/nocow', { nodatacow: true });
  await file.write(bytes, 0, bytes.length, 0);
  await file.close();
  await fs.sync();
  return ['/nocow', bytes];
}

describe('a stale device', () => {
  it.each(['raid1', 'raid10', 'raid5', 'raid6'])(
    'of %s is noticed, not trusted, and mended by scrub',
    async (profile) => {
      const { disks, fs: made } = await newArray(profile);
      let fs = made;
      const old = await writeFiles(fs, sampleFiles(1));
      await writeInPlace(fs, noise(300_000, 1));
      await fs.unmount();
      fs = await mountForTest(disks.slice(1), { degraded: true });
      expect(fs.warnings).toEqual([expect.stringMatching(/device 1 .* is missing/)]);
      const files = new Map([
        ...old,
        ...(await writeFiles(fs, sampleFiles(2))),
        await writeInPlace(fs, noise(300_000, 2)),
      ]);
      await fs.unmount();
      // Mounts and commits with it do not hide what it lacks.
      for (let mounts = 0; mounts < 2; mounts++) {
        fs = await mountForTest(disks, { readPolicy: 'devid:1' });
        expect([await staleIds(fs), fs.warnings]).toEqual([[1], [expect.stringMatching(/device 1 .* stale/)]]);
        await writeFiles(fs, sampleFiles(3));
        if (mounts === 0) await expectFiles(fs, new Map([['/nocow', files.get('/nocow')]])).then(() => fs.unmount());
      }
      await fs.scrub({ repair: false });
      expect(await staleIds(fs)).toEqual([1]);
      expect(await fs.scrub({ devices: [1] })).toMatchObject({ uncorrectable: 0, correctable: 0 });
      expect(await staleIds(fs)).toEqual([]);
      expect(await fs.scrub()).toMatchObject(CLEAN);
      await finish(fs, disks);
      for (let lost = 1; lost < disks.length; lost++) await expectFilesOn(disks.toSpliced(lost, 1), files);
    },
  );

  it('still gives the data without checksums that has no other copy, and writing such data makes none stale', async () => {
    const disks = [1, 2].map((seed) => new SimulatedDisk('128M', { seed }));
    await mkfs(disks, { data: 'raid0', metadata: 'raid1' });
    let fs = await mountForTest(disks);
    await fs.mkdir('/first');
    disks[0].inject('failWrite');
    await fs.sync();
    expect(disks[0].injected).toHaveLength(1);
    const files = new Map([await writeInPlace(fs, noise(300_000))]);
    expect(await staleIds(fs)).toEqual([]);
    await fs.scrub();
    const old = disks[0].clone();
    for (const path of ['/second', '/third']) await fs.mkdir(path).then(() => fs.sync());
    await finish(fs, disks);

    fs = await mountForTest([old, disks[1]], { readOnly: true });
    expect(await staleIds(fs)).toEqual([1]);
    await expectFiles(fs, files);
    await fs.unmount();
  });

  it('keeps its length when the volume shrinks on it, and so still mounts', async () => {
    const { fs: made, disks } = await newArray('raid1');
    const files = await writeFiles(made, sampleFiles(1));
    disks[0].inject('failFlush');
    await made.mkdir('/after').then(() => made.sync());
    expect(await staleIds(made)).toEqual([1]);
    await made.devices.resize(1, '56M');
    await made.unmount();
    expect(disks[0].size).toBe(64 * 2 ** 20);
    const fs = await mountForTest(disks);
    await expectFiles(fs, files);
    await fs.scrub();
    await finish(fs, disks);
  });

  it('loses the tree blocks of a commit that was cut short, though their generation fits', async () => {
    const { fs, disks } = await newArray('raid1');
    await fs.unmount();
    const [first, second] = disks.map((disk) => disk.clone());
    const cutShort = await mountForTest(disks);
    await writeFiles(cutShort, new Map([['/never', Buffer.from('committed')]]));
    const torn = disks[1].clone();
    const superblock = new Uint8Array(4096);
    await second.read(superblock, 65_536);
    await torn.write(superblock, 65_536);
    let later = await mountForTest(first, { degraded: true });
    const files = await writeFiles(later, new Map([['/real', Buffer.from('committed')]]));
    await later.unmount();
    later = await mountForTest([first, torn]);
    await later.scrub();
    await later.unmount();
    await expectFilesOn(torn, files);
  });

  it('is refused if both sides were written apart to one generation', async () => {
    const { fs, disks } = await newArray('raid1');
    await fs.unmount();
    for (const [i, disk] of disks.entries()) {
      const side = await mountForTest(disk, { degraded: true });
      await writeFiles(side, sampleFiles(i));
      await side.unmount();
    }
    await expect(mountForTest(disks)).rejects.toThrow(/written apart/);
  });

  it.each(['raid1', 'raid5'])('of %s is one that failed a write without checksums', async (profile) => {
    const { disks, fs: made } = await newArray(profile);
    let fs = made;
    await writeInPlace(fs, noise(1 << 20, 1));
    disks[0].inject('failWrite');
    const files = new Map([await writeInPlace(fs, noise(1 << 20, 2))]);
    await fs.devices.stats({ reset: true });
    await fs.unmount();
    fs = await mountForTest(disks, { readPolicy: 'devid:1' });
    expect(await staleIds(fs)).toEqual([1]);
    await expectFiles(fs, files);
    await fs.scrub();
    await finish(fs, disks);
  });
});

describe('a commit', () => {
  it.each(['raid1', 'raid5', 'raid6'])(
    'of %s succeeds while enough devices take it, and no longer',
    async (profile) => {
      const { fs, disks } = await newArray(profile);
      const files = new Map();
      const bearable = profile === 'raid6' ? 2 : 1;
      for (let lost = 0; lost < bearable; lost++) {
        unplug(disks[lost]);
        for (const [path, bytes] of await writeFiles(fs, sampleFiles(lost))) files.set(path, bytes);
      }
      expect(await staleIds(fs)).toEqual([1, 2].slice(0, bearable));
      disks[bearable].inject('failFlush');
      await expect(writeFiles(fs, sampleFiles(9))).rejects.toMatchObject({ code: 'EIO' });
      expect(fs.readOnly).toBe(true);
      await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
      await expectFilesOn(
        disks.slice(bearable).map((disk) => disk.afterPowerCut({ keep: 'none' })),
        files,
      );
    },
  );

  it('makes an fsync last although a device missed it', async () => {
    const { fs, disks } = await newArray('raid1');
    const file = await fs.open('/a', 'w');
    await fs.sync();
    for (const seed of [1, 2]) {
      if (seed === 2) unplug(disks[0]);
      await file.write(noise(8192, seed), 0, 8192, 0);
      await file.sync();
    }
    await expectFilesOn(
      disks.map((disk) => disk.afterPowerCut({ keep: 'none' })),
      new Map([['/a', noise(8192, 2)]]),
    );
  });
});

itWith('nbdkit', 'linux')(
  'raid1 over two NBD servers goes on when one is killed, and heals when it is back',
  async () => {
    const images = [tempImage(), tempImage()];
    const servers = await Promise.all(images.map((image) => startNbdServer('nbdkit', ['file', image])));
    onTestFinished(() => Promise.all(servers.map((server) => server.stop())));
    const devices = await Promise.all(servers.map(({ url }) => NbdDevice.connect(url, { reconnectTimeout: 100 })));
    await mkfs(devices, { data: 'raid1', metadata: 'raid1' });
    const fs = await mountForTest(devices, { readPolicy: 'round-robin' });
    const files = await writeFiles(fs, sampleFiles(1));
    const writing = writeFiles(fs, sampleFiles(2));
    await servers[1].kill();
    for (const [path, bytes] of [...(await writing), ...(await writeFiles(fs, sampleFiles(3)))]) files.set(path, bytes);
    await expectFiles(fs, files);
    expect(await staleIds(fs)).toEqual([2]);

    await servers[1].start();
    await vi.waitUntil(() => devices[1].connected, { timeout: 60_000 });
    expect((await fs.scrub()).corrected).toBeGreaterThan(0);
    expect(await staleIds(fs)).toEqual([]);
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await fs.unmount();
    await expectFilesOn(devices[1], files);
    await Promise.all(devices.map((device) => device.close()));
    await btrfsCheck(images);
  },
);
