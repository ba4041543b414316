import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { benchmarkQueries, Key, ItemType, measure, ObjectId, withTrees } from 'btrfs-ts/internals';
import { buildReflinks, buildSnapshots, buildSparseFile } from 'btrfs-ts/testing';
import { beforeAll, describe, expect, it } from 'vitest';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../support/volume.js';

const NO_TRAFFIC = { reads: 0, bytesRead: 0, writes: 0, bytesWritten: 0, flushes: 0, discards: 0 };
const NOTHING = { ...NO_TRAFFIC, searches: 0, blocksRead: 0, cacheHits: 0, backrefsFollowed: 0 };

class CountingDevice {
  counts = { ...NO_TRAFFIC };
  constructor(
    readonly device,
    readonly latency = () => 0,
    readonly size = device.size,
  ) {}
  take() {
    const { counts } = this;
    this.counts = { ...NO_TRAFFIC };
    return counts;
  }
  async read(into, offset) {
    this.counts.reads++;
    this.counts.bytesRead += into.length;
    const latency = this.latency();
    if (latency) await sleep(latency);
    await this.device.read(into, offset);
  }
  write(data, offset) {
    this.counts.writes++;
    this.counts.bytesWritten += data.length;
    return this.device.write(data, offset);
  }
  async flush() {
    this.counts.flushes++;
  }
}

async function countsOf(fs, work, options) {
  const { milliseconds, ...counts } = await measure(fs, async () => void (await work()), options);
  expect(milliseconds).toBeGreaterThanOrEqual(0);
  return counts;
}

let image;
beforeAll(async () => {
  const { fs, device } = await newVolume({ format: { nodeSize: '4K' } });
  await fs.subvolumes.create('/live');
  await buildSparseFile(fs, '/live/file', { extents: 2000 });
  await buildSnapshots(fs, '/live', { count: 3 });
  await buildSparseFile(fs, '/alone', { extents: 2000 });
  await fs.writeFile('/plain', noise(1 << 20));
  await fs.remount({ compress: 'lzo' });
  await fs.writeFile('/packed', prose(100_000));
  await fs.unmount();
  image = device;
});

const map = (fs, path = '/alone') => fs.fiemap(path).toArray();

async function readSome(fs, path, count) {
  const file = await fs.open(path);
  for (let i = 0; i < count; i++) await file.read(Buffer.alloc(16_384));
  await file.close();
}

describe('measure', () => {
  it('gives the counts that small trees call for', () =>
    withVolume({}, async (fs) => {
      const address = await buildReflinks(fs, '/a', { count: 3, separateFiles: true });
      expect(await countsOf(fs, async () => {}, { cold: true })).toMatchObject(NOTHING);
      // Each tree is one leaf. A stat looks for the name and then for the inode.
      const stat = () => fs.stat('/a');
      const cold = { searches: 2, blocksRead: 1, cacheHits: 1, reads: 1, bytesRead: 16_384 };
      expect(await countsOf(fs, stat, { cold: true })).toMatchObject({ ...NOTHING, ...cold });
      expect(await countsOf(fs, stat)).toMatchObject({ ...NOTHING, searches: 2, cacheHits: 2 });
      // One search for the extent, and one for each of its four backrefs.
      const owners = await measure(fs, () => fs.backrefs.inodes(address), { cold: true });
      expect(owners).toMatchObject({ searches: 5, blocksRead: 2, cacheHits: 3, backrefsFollowed: 4 });
      expect(owners.result.length).toBe(4);
    }));

  it('tells sharedness that was found from what was remembered', async () => {
    const fs = await mountForTest(image, { readOnly: true });
    const leaves = await withTrees(fs, async (trees) => {
      const [cursor, seen] = [await trees.cursor(256), new Set()];
      let item = await cursor.seek(Key.of(257, ItemType.EXTENT_DATA, 0));
      for (; item; item = await cursor.next()) seen.add(cursor.path[0].address);
      expect(await cursor.seek().then(() => cursor.path.length)).toBe(2);
      return seen.size;
    });
    // Each leaf is shared, which settles all its extents.
    const shared = () => map(fs, '/live/file');
    const [cold, warm] = [await countsOf(fs, shared, { cold: true }), await countsOf(fs, shared)];
    expect(cold).toMatchObject({ sharednessFound: leaves, sharednessRemembered: 0 });
    expect(warm).toMatchObject({ sharednessFound: 0, sharednessRemembered: leaves, blocksRead: 0 });
    const alone = await countsOf(fs, () => map(fs), { cold: true });
    expect(alone.sharednessFound + alone.sharednessRemembered).toBe(2000);
    expect(alone.sharednessFound).toBeLessThan(100);
    await fs.unmount();
  });

  it.each([
    ['instant, read-only', 0, { readOnly: true }],
    ['instant, with a tiny cache', 0, { cacheSize: 0 }],
    ['slow', 2, {}],
  ])('repeats its counts, and agrees with the device: %s', async (_, slowest, options) => {
    let reads = 0;
    const device = new CountingDevice(image.clone(), () => slowest && 3 + (reads++ % 3));
    const fs = await mountForTest(device, options);
    const work = async () => {
      await fs.backrefs.inodes((await map(fs, '/snapshot-1/file'))[1000].address);
      await map(fs);
      await fs.diskUsage('/live');
      await readSome(fs, '/packed', 1);
      await readSome(fs, '/plain', 6);
    };
    const runs = [];
    for (let round = 0; round < 3; round++) {
      await measure(fs, async () => {}, { cold: true });
      runs.push(await countsOf(fs, () => (device.take(), work()), { cold: true }));
      await sleep(5);
      expect(runs[round].devices).toEqual([{ id: 1, ...device.take() }]);
      expect(runs[round]).toEqual({ ...runs[0], readahead: slowest > 0 });
    }
    await fs.unmount();
  });

  it('counts writes by device, with the writeback that the work leaves running', async () => {
    const devices = [0, 1].map(() => new CountingDevice(new MemoryDevice('256M')));
    await mkfs(devices, { data: 'raid1' });
    const fs = await mountForTest(devices, { dirtySize: '1M' });
    for (const work of [() => fs.writeFile('/file', noise(3 << 20)), () => fs.sync()]) {
      for (const device of devices) device.take();
      const costs = await measure(fs, work);
      await sleep(5);
      expect(costs.devices).toEqual(devices.map((device, index) => ({ id: index + 1, ...device.take() })));
      expect(costs.bytesWritten).toBe(costs.devices[0].bytesWritten + costs.devices[1].bytesWritten);
      expect(costs.writes).toBeGreaterThan(0);
    }
    await fs.unmount();
  });

  it('leaves out earlier calls and a timed commit', async () => {
    const device = new CountingDevice(image.clone(), () => 1);
    const fs = await mountForTest(device, { commitInterval: 0.01 });
    const earlier = fs.diskUsage('/');
    expect(await countsOf(fs, () => earlier)).toMatchObject(NOTHING);
    await fs.mkdir('/changed');
    device.take();
    const untilCommit = async () => {
      while (device.counts.flushes < 2) await sleep(2);
    };
    expect(await countsOf(fs, untilCommit)).toMatchObject(NOTHING);
    await fs.unmount();
  });

  it('leaves out the cleaner that the work has woken', async () => {
    const deleting = async (waits) => {
      const fs = await mountForTest(image.clone());
      const cleaner = async () => (await fs.stats()).queues.find(({ name }) => name === 'cleaner').depth;
      const { searches } = await countsOf(fs, () => fs.stats());
      let polls = 0;
      const counts = await countsOf(fs, async () => {
        await fs.subvolumes.delete('/snapshot-0');
        while (waits && (polls++, await cleaner()) > 0) await sleep(1);
      });
      await fs.unmount();
      return counts.searches - polls * searches;
    };
    expect(await deleting(true)).toBe(await deleting(false));
  });

  it('counts the readahead of withTrees that the work has detached', async () => {
    const device = new CountingDevice(image, () => 1);
    const fs = await mountForTest(device, { readOnly: true });
    const work = () => withTrees(fs, async (trees) => trees.readahead(ObjectId.EXTENT_TREE).detach());
    const { blocksRead } = await countsOf(fs, () => (device.take(), work()), { cold: true });
    expect(blocksRead).toBeGreaterThan(40);
    await sleep(10);
    expect(device.take().bytesRead).toBe(blocksRead * 4096);
    await fs.unmount();
  });

  it('loses nothing dirty when it is cold, in a transaction too', async () => {
    const device = image.clone();
    const fs = await mountForTest(device);
    await fs.writeFile('/dirty', noise(50_000));
    const { generation } = await fs.stats();
    const read = (files, path) => measure(fs, () => files.readFile(path), { cold: true });
    expect((await read(fs, '/dirty')).result.equals(noise(50_000))).toBe(true);
    expect(await fs.stats()).toMatchObject({ generation });
    await fs.transaction(async (tx) => {
      await tx.writeFile('/inside', 'text');
      expect(String((await read(tx, '/inside')).result)).toBe('text');
    });
    await finish(fs, device);
  });

  it('refuses bad arguments and a second measurement, and passes a failure on', async () => {
    const { fs } = await newVolume();
    const nothing = async () => {};
    await expect(measure({}, nothing)).rejects.toMatchObject({ code: 'EINVAL' });
    await expect(measure(fs, nothing())).rejects.toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
    await expect(measure(fs, nothing, { cold: 1 })).rejects.toMatchObject({ code: 'EINVAL' });
    await expect(measure(fs, () => measure(fs, nothing))).rejects.toMatchObject({ code: 'EBUSY' });
    await expect(measure(fs, () => fs.stat('/none'))).rejects.toMatchObject({ code: 'ENOENT' });
    expect(await countsOf(fs, nothing)).toMatchObject(NOTHING);
    await fs.unmount();
    await expect(measure(fs, nothing)).rejects.toMatchObject({ code: 'EBADF' });
  });
});

describe('benchmarkQueries', () => {
  const outcomes = (rows) => rows.map(({ query, cache, calls, found }) => `${query} ${cache} ${calls} ${found}`);
  const both = (query, outcome) => [`${query} cold ${outcome}`, `${query} warm ${outcome}`];

  it('times a file and a directory, and writes nothing', async () => {
    const device = new CountingDevice(image);
    const fs = await mountForTest(device, { readOnly: true });
    const rows = await benchmarkQueries(fs, '/live/file', { lookups: 10 });
    expect(outcomes(rows)).toEqual([...both('fiemap', '1 2000'), ...both('owners', '10 40'), ...both('usage', '1 1')]);
    for (const { cache, blocksRead, complete } of rows)
      expect([blocksRead > 0, complete]).toEqual([cache === 'cold', true]);
    const all = outcomes(await benchmarkQueries(fs, '/', { files: 2, lookups: 3 }));
    expect(all).toEqual([...both('fiemap', '2 4000'), ...both('owners', '3 12'), ...both('usage', '1 7')]);
    await expect(benchmarkQueries(fs, '/none')).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(benchmarkQueries(fs, '/', { seconds: 0 })).rejects.toMatchObject({ code: 'EINVAL' });
    await fs.unmount();
    expect(device.counts).toMatchObject({ writes: 0, flushes: 0 });
  });

  it('takes an empty volume, and cuts short what is too long', async () => {
    const { fs: empty } = await newVolume();
    const none = outcomes(await benchmarkQueries(empty));
    expect(none).toEqual([...both('fiemap', '0 0'), ...both('owners', '0 0'), ...both('usage', '1 0')]);
    await empty.unmount();
    const fs = await mountForTest(new CountingDevice(image, () => 2), { readOnly: true });
    const rows = await benchmarkQueries(fs, '/alone', { seconds: 0.001 });
    expect(rows.filter(({ cache }) => cache === 'cold').map(({ complete }) => complete)).toEqual([false, false, false]);
    await fs.unmount();
  });
});
