import { MemoryDevice } from 'btrfs-ts';
import { describe, expect, it, vi } from 'vitest';
import { bulk, churn, KiB, leaveSparse, MiB, newArray, profilesOf, spaceOf } from '../support/churn.js';
import { listTree, withFile, writeAt } from '../support/file-tree.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const addresses = async (fs, options = {}) =>
  (await fs.balance({ ...options, dryRun: true })).selected.map(({ address }) => address);
const failure = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });
const extentsOf = (fs, path) => fs.fiemap(path).toArray();

describe('a full balance', () => {
  it.each([
    ['small nodes', { nodeSize: '4K' }, { cacheSize: 0 }],
    [
      'an old format',
      {
        nodeSize: '4K',
        checksum: 'xxhash',
        features: { skinnyMetadata: false, freeSpaceTree: false, noHoles: false, blockGroupTree: false },
      },
      {},
    ],
    ['mixed groups', { nodeSize: '4K', features: { mixedGroups: true } }, {}],
  ])('moves every chunk, and keeps bytes, times and sharing, with %s', (_, format, options) =>
    withVolume({ size: '96M', format, options }, async (fs) => {
      await churn(fs, { files: 200, snapshots: 3 });
      await fs.subvolumes.delete('/snap0');
      await fs.subvolumes.sync();
      const layout = async (path) =>
        (await extentsOf(fs, path)).map(({ offset, length, flags }) => [offset, length, flags]);
      const describeAll = async () => ({
        files: await listTree(fs, '', { times: true }),
        data: await spaceOf(fs, 'data'),
        layouts: await Promise.all(['text', 'nocow', 'prealloc'].map((name) => layout(`/live/${name}`))),
        owners: await fs.backrefs.roots((await extentsOf(fs, '/live/big')).at(-1).address),
      });
      const [before, old, metadata] = [await describeAll(), await addresses(fs), await spaceOf(fs, 'metadata')];
      const reports = [];
      const result = await fs.balance({ onProgress: (progress) => reports.push(progress) });

      expect(result).toMatchObject({ relocated: old.length, paused: false });
      expect((await addresses(fs)).filter((address) => old.includes(address))).toEqual([]);
      expect(await describeAll()).toEqual(before);
      expect(await spaceOf(fs, 'metadata')).toBeLessThanOrEqual(metadata * 1.2);
      expect(reports.map(({ done }) => done)).toEqual(reports.map(({ done }) => done).sort((a, b) => a - b));
      expect(reports.at(-1).done).toBe(reports.at(-1).total);

      // What has been rewritten is still shared, so a change must not show through.
      for (const name of ['nocow', 'prealloc', 'f1']) await writeAt(fs, `/live/${name}`, 0, noise(4 * KiB, 99));
      await fs.subvolumes.delete('/live');
      await fs.subvolumes.sync();
      expect(before.files).toMatchObject(await listTree(fs, '', { times: true }));
    }),
  );

  it('leaves a nodatacow file to be overwritten in place', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/db', '');
      await fs.setFlags('/db', { nodatacow: true });
      await fs.appendFile('/db', bulk(MiB));
      await fs.balance();
      const before = await extentsOf(fs, '/db');
      await writeAt(fs, '/db', 8 * KiB, noise(4 * KiB, 2));
      await fs.sync();
      expect(await extentsOf(fs, '/db')).toEqual(before);
    }));

  it('moves a deleted subvolume whose file is still open', () =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/gone');
      await fs.writeFile('/gone/file', bulk(MiB));
      await withFile(fs, '/gone/file', 'r', async (handle) => {
        await fs.subvolumes.delete('/gone');
        await fs.balance();
        expect((await handle.readFile()).equals(bulk(MiB))).toBe(true);
      });
    }));

  it('keeps the old chunk for a read that is in flight', async () => {
    const { fs, device } = await newVolume({ options: { readahead: false } });
    await fs.writeFile('/file', noise(200 * KiB));
    await fs.sync();
    const read = device.read.bind(device);
    let release;
    device.read = async (into, offset) => {
      if (into.length === 200 * KiB && !release) await new Promise((resolve) => (release = resolve));
      return read(into, offset);
    };
    const reading = fs.readFile('/file');
    await expect.poll(() => release).toBeDefined();
    const [old] = await addresses(fs, { data: {} });
    const balancing = fs.balance({ data: {} });
    await expect.poll(async () => (await fs.balanceStatus()).done).toBe(200 * KiB);
    await fs.writeFile('/other', noise(MiB, 2));
    await fs.sync();
    expect(await addresses(fs, { data: {} })).toContain(old);
    release();
    expect((await reading).equals(noise(200 * KiB))).toBe(true);
    await balancing;
    expect(await addresses(fs, { data: {} })).not.toContain(old);
    await finish(fs, device);
  });

  it('fails only itself on data that is damaged', async () => {
    const { fs, device } = await newVolume();
    await fs.writeFile('/file', bulk(MiB));
    await fs.sync();
    const [place] = await fs.backrefs.toDevice((await extentsOf(fs, '/file'))[0].address);
    await device.write(new Uint8Array(4096), place.offset);
    await expect(fs.balance()).rejects.toEqual(failure('EIO', /does not match its checksum/));
    expect([fs.readOnly, (await fs.balanceStatus()).state]).toEqual([false, 'none']);
    await fs.unlink('/file');
    await fs.balance();
    await finish(fs, device);
  });
});

it('converts single to raid1 to raid5 and back under 100 snapshots', async () => {
  const { fs, devices } = await newArray(3, '96M', { data: 'single', metadata: 'single' });
  await churn(fs, { files: 6, snapshots: 100 });
  const sample = () => Promise.all(['/live', '/snap0', '/snap49', '/snap99'].map((path) => listTree(fs, path)));
  const [all, some, used] = [await listTree(fs), await sample(), await spaceOf(fs, 'data')];
  for (const convert of ['raid1', 'raid5', 'raid1', 'single']) {
    await fs.balance({ data: { convert }, metadata: { convert }, force: convert === 'single' });
    expect(await profilesOf(fs)).toEqual({ data: convert, metadata: convert, system: convert });
    expect([await sample(), await spaceOf(fs, 'data')]).toEqual([some, used]);
  }
  expect(await listTree(fs)).toEqual(all);
  await finish(fs, devices);
});

describe('filters', () => {
  it('select by each property, and a dry run changes nothing', async () => {
    const { fs, devices } = await newArray(2, '64M', { data: 'single', metadata: 'raid1' });
    await leaveSparse(fs, 24, 6);
    await fs.writeFile('/full', bulk(34 * MiB));
    await fs.sync();
    const { generation } = await fs.stats();
    const all = (await fs.balance({ data: {}, dryRun: true })).selected;
    const expectOnly = async (data, test) => {
      const wanted = all.filter(test).map(({ address }) => address);
      expect(wanted.length).toBeGreaterThan(0);
      expect(wanted.length).toBeLessThan(all.length);
      expect(await addresses(fs, { data })).toEqual(wanted);
    };
    const [least] = all;
    const bound = Math.floor((100 * least.used) / least.length) + 1;
    const [place] = await fs.backrefs.toDevice(least.address);
    const onDevice = await Promise.all(all.map(async ({ address }) => (await fs.backrefs.toDevice(address))[0].device));
    await expectOnly({ usage: bound }, ({ used, length }) => 100 * used < bound * length);
    await expectOnly({ usage: { min: bound } }, ({ used, length }) => 100 * used >= bound * length);
    await expectOnly({ devid: 2 }, (_, index) => onDevice[index] === 2);
    await expectOnly(
      { devid: place.device, drange: { start: place.offset, end: place.offset + 1 } },
      (group) => group === least,
    );
    await expectOnly({ vrange: { start: least.address + 1, end: least.address + 2 } }, (group) => group === least);
    await expectOnly({ limit: 1 }, ({ address }) => all.every((other) => other.address <= address));
    for (const data of [
      { limit: { min: 99 } },
      { stripes: 2 },
      { profiles: ['raid1', 'dup'] },
      { usage: 0 },
      { convert: 'single', soft: true },
    ]) {
      expect(await addresses(fs, { data })).toEqual([]);
    }
    const { selected } = await fs.balance({ metadata: { stripes: { min: 2 }, profiles: 'raid1' }, dryRun: true });
    expect(new Set(selected.map(({ type }) => type))).toEqual(new Set(['metadata', 'system']));
    expect((await fs.stats()).generation).toBe(generation);
    await finish(fs, devices);
  });

  it('pack sparse groups into fewer', () =>
    withVolume({ size: '128M' }, async (fs) => {
      await leaveSparse(fs, 90, 10);
      expect(await spaceOf(fs, 'data', 'groups')).toBeGreaterThan(6);
      await fs.balance({ data: { usage: 50 } });
      expect(await spaceOf(fs, 'data', 'groups')).toBeLessThanOrEqual(2);
    }));

  it('are checked before any work', () =>
    withVolume({}, async (fs) => {
      const { generation } = await fs.stats();
      for (const [options, message] of [
        [{ data: { usage: 101 } }, /usage must be a whole number from 0 to 100/],
        [{ data: { usage: -1 } }, /usage must be/],
        [{ data: { usage: { min: 60, max: 40 } } }, /usage must not start at 60/],
        [{ data: { drange: { end: '1G' } } }, /drange needs devid/],
        [{ data: { soft: true } }, /soft needs convert/],
        [{ data: { convert: 'raid7' } }, /convert must be one of/],
        [{ data: { convert: 'raid1' } }, /raid1 needs 2 devices/],
        [{ metadata: { convert: 'single' } }, /less redundancy than dup: pass `force`/],
        [{ data: { useage: 5 } }, /no option 'useage'/],
        [{ data: null }, /must be an object/],
        [{ dryrun: true }, /did you mean 'dryRun'/],
      ]) {
        await expect(fs.balance(options)).rejects.toEqual(failure('EINVAL', message));
      }
      await expect(fs.balance({ data: { devid: 7 } })).rejects.toEqual(failure('ENODEV', /no device 7/));
      expect((await fs.stats()).generation).toBe(generation);
    }));
});

describe('a balance that is stopped', () => {
  const toRaid1 = { data: { convert: 'raid1' }, metadata: { convert: 'raid1' } };

  /** Starts a conversion, and calls `interrupt` once, part of the way through. */
  async function interrupted(interrupt, options = {}) {
    const { fs, devices } = await newArray(2, '96M', { data: 'single', metadata: 'dup' });
    await fs.writeFile('/file', bulk(30 * MiB));
    let interrupting;
    const onProgress = ({ done, total }) => void (done > total / 4 && (interrupting ??= interrupt(fs)));
    const [outcome] = await Promise.allSettled([fs.balance({ ...toRaid1, ...options, onProgress })]);
    await interrupting;
    return { fs, devices, outcome };
  }

  async function expectConverted(fs, devices) {
    expect(await profilesOf(fs)).toEqual({ data: 'raid1', metadata: 'raid1', system: 'raid1' });
    expect((await fs.balanceStatus()).state).toBe('none');
    await finish(fs, devices);
  }

  it('by a pause excludes others, and goes on when told, also after a remount', async () => {
    const { fs, devices, outcome } = await interrupted((fs) => fs.pauseBalance());
    expect(outcome.value.paused).toBe(true);
    expect((await profilesOf(fs)).data).toBe('single raid1');
    for (const job of [() => fs.balance(), () => fs.devices.resize(1, '90M'), () => fs.devices.remove(2)]) {
      await expect(job()).rejects.toEqual(failure('EBUSY', /a balance is paused/));
    }
    await finish(fs, devices);
    const again = await mountForTest(devices, { skipBalance: true });
    expect((await again.balanceStatus()).state).toBe('paused');
    expect((await again.resumeBalance()).selected.map(({ profile }) => profile)).not.toContain('raid1');
    await expectConverted(again, devices);
  });

  it('stays paused at a writable remount with skipBalance', async () => {
    const { fs, devices } = await interrupted((fs) => fs.remount({ readOnly: true }));
    await fs.remount({ readOnly: false, skipBalance: true });
    expect((await fs.balanceStatus()).state).toBe('paused');
    await fs.cancelBalance();
    await finish(fs, devices);
  });

  it.each([
    ['another device job', (fs) => fs.devices.add(new MemoryDevice('96M')), { status: 'fulfilled' }],
    ['a balance that is refused', (fs) => fs.balance(), { reason: failure('EBUSY', /a balance is paused/) }],
  ])('goes on at a writable remount, after %s', async (_, startJob, outcome) => {
    const { fs, devices } = await interrupted((fs) => fs.remount({ readOnly: true }));
    const errors = [];
    const remounting = fs.remount({ readOnly: false, onError: (error) => errors.push(error) });
    expect(await Promise.allSettled([remounting, startJob(fs)])).toMatchObject([{ status: 'fulfilled' }, outcome]);
    await vi.waitFor(async () => expect((await fs.balanceStatus()).state).toBe('none'), 20_000);
    expect([...errors, ...fs.warnings]).toEqual([]);
    const added = (await fs.devices.list()).slice(devices.length).map(({ device }) => device);
    await expectConverted(fs, [...devices, ...added]);
  });

  it('by an unmount goes on by itself at the next mount', async () => {
    const { devices, outcome } = await interrupted((fs) => fs.unmount());
    expect(outcome.value.paused).toBe(true);
    const again = await mountForTest(devices);
    expect((await again.balanceStatus()).state).toBe('running');
    await again.resumeBalance();
    await expectConverted(again, devices);
  });

  it.each(['cancelBalance', 'a signal', 'a pause and then cancelBalance'])('by %s is forgotten', async (way) => {
    const controller = new AbortController();
    const ways = {
      cancelBalance: (fs) => fs.cancelBalance(),
      'a signal': async () => controller.abort(),
      'a pause and then cancelBalance': (fs) => fs.pauseBalance().then(() => fs.cancelBalance()),
    };
    const { fs, devices, outcome } = await interrupted(ways[way], { signal: controller.signal });
    expect(outcome.reason?.name).toBe(way.includes('pause') ? undefined : 'AbortError');
    expect((await fs.balanceStatus()).state).toBe('none');
    for (const call of ['resumeBalance', 'pauseBalance', 'cancelBalance'])
      await expect(fs[call]()).rejects.toEqual(failure('EINVAL', /no balance/));
    await finish(fs, devices);
  });

  it('by a rollback still converts what was written meanwhile', async () => {
    const { fs, devices } = await interrupted(async (fs) => {
      const tx = await fs.begin();
      await tx.writeFile('/lost', bulk(MiB));
      await Promise.all([fs.writeFile('/kept', bulk(20 * MiB)), tx.rollback()]);
    });
    await expectConverted(fs, devices);
  });
});

it('gives EBUSY to the jobs that a running balance excludes', () =>
  withVolume({}, async (fs) => {
    const balancing = fs.balance();
    const others = [
      fs.balance(),
      fs.devices.resize(1, 'max'),
      fs.devices.remove(1),
      fs.devices.add(new MemoryDevice('64M')),
    ];
    await Promise.all(
      others.map((other) => expect(other).rejects.toEqual(failure('EBUSY', /while a balance is running/))),
    );
    await balancing;
  }));

it('says how much is missing for a conversion that cannot fit, and stays writable', () =>
  withVolume({ size: '64M' }, async (fs) => {
    await fs.writeFile('/file', bulk(36 * MiB));
    await expect(fs.balance({ data: { convert: 'dup' } })).rejects.toEqual(
      failure('ENOSPC', /\d MiB more is needed for data/),
    );
    await expect(fs.balance({ data: { convert: 'dup', limit: 4 } })).rejects.toEqual(
      failure('ENOSPC', /more is needed/),
    );
    expect((await fs.balanceStatus()).state).toBe('none');
    expect((await fs.readFile('/file')).equals(bulk(36 * MiB))).toBe(true);
    await fs.writeFile('/small', 'still writable');
    await fs.unlink('/file');
  }));

it('refuses a read-only mount, but for a dry run', async () => {
  const { fs, device } = await newVolume();
  await fs.remount({ readOnly: true });
  await expect(fs.balance()).rejects.toEqual(failure('EROFS', /read-only/));
  expect(await addresses(fs)).toHaveLength(3);
  await finish(fs, device);
});
