import { check, MemoryDevice, mkfs, OverlayDevice } from 'btrfs-ts';
import { ItemType, Key, ObjectId, withTrees } from 'btrfs-ts/internals';
import fc from 'fast-check';
import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises';
import { beforeAll, describe, expect, it } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { hostEnvironment } from '../../src/platform/host-environment.js';
import { FIRST_KEY, LAST_KEY } from '../../src/format/key.js';
import { ready } from '../../src/task/task.js';
import { Cursor } from '../../src/tree/cursor.js';
import { RangeReadahead, readKeysAhead } from '../../src/tree/readahead/range-readahead.js';
import { Zones } from '../../src/tree/fetch/zones.js';
import { holds } from '../support/property.js';
import { finish, mountForTest, noise } from '../support/volume.js';
import { WatchedDevice } from '../support/watched-device.js';

const NODE = 4096;
const FILES = 2500;
const SUBVOLUME = 256;
let base;
/** Every block of the subvolume, with the keys that it answers for. */
let blocks;
let leaves;

async function populate(devices, format, files) {
  await mkfs(devices, { nodeSize: NODE, ...format });
  const fs = await mountForTest(devices);
  await fs.subvolumes.create('/s');
  for (let i = 0; i < files; i++) await fs.writeFile(`/s/file-${i}`, noise(i % 4 ? 700 : 5000, i));
  await fs.unmount();
}

/** A fresh mount with nothing cached. With an `environment` of its own, it reads ahead even from memory. */
async function cold(options = {}, images = [base], treeId = SUBVOLUME) {
  const devices = images.map((image) => new WatchedDevice(new OverlayDevice(image)));
  const fs = await mountForTest(devices, { environment: { ...hostEnvironment }, ...options });
  const { store, transactions } = contextOf(fs).mount;
  const { scheduler } = transactions;
  const run = (task) => scheduler.run(task);
  const tree = await run(transactions.read(({ forest }) => forest.tree(treeId)));
  const readAhead = (range, of = tree) => new RangeReadahead(scheduler, ready(of), range);
  store.cache.dropNewerThan(0);
  for (const device of devices) device.reset();
  const cached = (among = blocks) => among.filter(({ address }) => store.cache.peek(address));
  return { fs, store, tree, devices, device: devices[0], cached, run, readAhead };
}

const sorted = (list) => list.map(({ address }) => address).sort((first, second) => first - second);
const inodeKey = (inode) => Key.of(inode, 0, 0);
const isBelow = (key, limit) => !limit || key.compare(limit) < 0;
const offsetOf = (store, { address }) => store.volume.locate(address)[0].offset;
const covers = ({ offset, length }, at) => offset <= at && at < offset + length;

beforeAll(async () => {
  await populate((base = new MemoryDevice('256M')), {}, FILES);
  const { fs, store, tree, run } = await cold({ readahead: false });
  blocks = [];
  const visit = async (block, first, limit, parent) => {
    blocks.push({ address: block.address, generation: block.generation, level: block.level, first, limit, parent });
    for (let slot = 0; block.level > 0 && slot < block.count; slot++) {
      const next = slot + 1 < block.count ? block.key(slot + 1) : limit;
      await visit(await run(store.child(block, slot)), slot > 0 ? block.key(slot) : first, next, block.address);
    }
  };
  await visit(await run(tree.top()), FIRST_KEY);
  leaves = blocks.filter(({ level }) => level === 0);
  expect(blocks[0].level).toBe(2);
  await fs.unmount();
});

describe('range readahead', () => {
  it('reads exactly the blocks that can hold keys of a half-open range, and reports each once', async () => {
    const { fs, store, cached, run, readAhead } = await cold();
    const key = fc.oneof(fc.nat(FILES + 300).map(inodeKey), fc.constantFrom(...leaves.map(({ first }) => first)));
    const property = fc.asyncProperty(key, key, async (first, limit) => {
      store.cache.dropNewerThan(0);
      const heard = [];
      await run(readAhead({ first, limit, onBlock: ({ pointer }) => void heard.push(pointer) }).wait());
      const overlaps = (block) => isBelow(first, block.limit) && isBelow(block.first, limit);
      const expected = blocks.filter((block) => isBelow(first, limit) && overlaps(block));
      expect(sorted(heard)).toEqual(sorted(expected));
      expect(sorted(cached())).toEqual(sorted(expected));
    });
    await holds(property, 40);
    await fs.unmount();
  });

  it('reads the paths to scattered keys and nothing else', async () => {
    const { fs, store, tree, cached, run } = await cold();
    const inodes = fc.array(fc.integer({ min: 257, max: FILES + 300 }), { maxLength: 30 });
    const property = fc.asyncProperty(inodes, async (numbers) => {
      store.cache.dropNewerThan(0);
      const keys = numbers.sort((first, second) => first - second).map(inodeKey);
      await run(readKeysAhead(tree, keys).wait());
      const holding = blocks.filter(({ first, limit }) =>
        keys.some((key) => !isBelow(key, first) && isBelow(key, limit)),
      );
      expect(sorted(cached())).toEqual(sorted(holding));
    });
    await holds(property, 30);
    await fs.unmount();
  });

  it('lets the callback choose, and waits for its sub-readaheads', async () => {
    const { fs, cached } = await cold();
    const chosen = blocks.filter(({ level }) => level === 1)[2];
    const types = new Set();
    await withTrees(fs, async (trees) => {
      const onBlock = ({ level }, readahead) => {
        if (level === 2) return (child) => child.key.compare(chosen.first) === 0;
        readahead.start(ObjectId.CSUM_TREE, {
          onBlock: (leaf) => leaf.items().forEach(({ key }) => types.add(key.type)),
        });
        return false;
      };
      await trees.readahead(SUBVOLUME, { onBlock }).wait();
      expect([...types]).toEqual([ItemType.EXTENT_CSUM]);
      expect(sorted(cached())).toEqual(sorted([blocks[0], chosen]));

      const missing = trees.readahead(999);
      await missing.wait();
      expect(missing.failure.code).toBe('ENOENT');
      expect(() => trees.readahead(SUBVOLUME, { first: 256 })).toThrow(/expected a Key/);
      await expect(trees.cursor(SUBVOLUME, 'sideways')).rejects.toThrow(/one of none, backward/);
    });
    await fs.unmount();
  });

  it('aborts its sub-readaheads but not detached ones, and still reports every block asked for', async () => {
    const { fs, tree, device, run, readAhead } = await cold({ cacheSize: '1M' });
    await run(readAhead({ onBlock: ({ pointer }) => pointer.level === 2 }).wait());
    const release = device.hold();
    const heard = { parent: [], child: [], detached: [] };
    const listen = (name) => ({ onBlock: (arrival) => void heard[name].push({ ...arrival.pointer, ...arrival }) });
    const parent = readAhead(listen('parent'));
    parent.start(ready(tree), listen('child'));
    const detached = parent.start(ready(tree), listen('detached'));
    detached.detach();
    await turn();
    parent.abort();
    await run(parent.wait());
    for (const list of [heard.parent, heard.child]) {
      expect(sorted(list)).toEqual(sorted(blocks));
      expect(sorted(list.filter(({ error }) => error?.name === 'AbortError'))).toEqual(sorted(leaves));
    }
    expect(parent.failure).toBeUndefined();
    release();
    await run(detached.wait());
    expect(sorted(heard.detached.filter(({ block }) => block))).toEqual(sorted(blocks));
    await fs.unmount();
  });

  it('stops reading when it is aborted, as at the end of withTrees, and leaves nothing in flight at unmount', async () => {
    const { fs, device } = await cold({ cacheSize: '1M' });
    device.latency = 1;
    const start = (trees) =>
      new Promise((resolve) =>
        trees.readahead(SUBVOLUME, { onBlock: ({ level }, readahead) => void (level === 0 && resolve(readahead)) }),
      );
    await (await withTrees(fs, start)).wait();
    expect(device.bytesRead).toBeLessThan((leaves.length / 4) * NODE);
    await withTrees(fs, async (trees) => (await start(trees)).detach());
    await fs.unmount();
    expect(device.inFlight).toBe(0);
    const { length } = device.reads;
    await turn();
    expect(device.reads).toHaveLength(length);
  });

  it('survives failed reads and a callback that throws', async () => {
    const { fs, store, tree, device, run, readAhead } = await cold();
    const node = blocks.find(({ level }) => level === 1);
    device.intercept = (read) => {
      if (covers(read, offsetOf(store, node))) throw new Error('bad sector');
    };
    const errors = [];
    const parent = readAhead({ limit: FIRST_KEY });
    const failing = parent.start(ready(tree), {
      onBlock: ({ pointer, error }) => void (error && errors.push(pointer.address)),
    });
    await run(parent.wait());
    expect(errors).toContain(node.address);
    expect([failing.failure.code, parent.failure.code]).toEqual(['EIO', 'EIO']);
    expect(await fs.readdir('/s')).toHaveLength(FILES);

    const throwing = readAhead({ onBlock: () => JSON.parse('{') });
    await run(throwing.wait());
    expect(throwing.failure).toBeInstanceOf(SyntaxError);
    await fs.unmount();
  });

  it('shares each read among readaheads and foreground readers, and merges neighbours', async () => {
    const { fs, store, tree, device, run, readAhead } = await cold();
    device.latency = 1;
    function* walk() {
      const cursor = new Cursor(tree);
      for (let more = yield* cursor.seekAtLeast(FIRST_KEY); more; more = yield* cursor.nextLeaf());
    }
    await Promise.all([walk(), readAhead().wait(), readAhead().wait()].map(run));
    expect(device.bytesRead).toBe(blocks.length * NODE);
    expect(device.reads.length).toBeLessThan(blocks.length / 3);
    expect(store.volume.member(1).errors).toMatchObject({ read: 0, corruption: 0 });
    await fs.unmount();
  });

  it('stops at a block of another generation, unless the callback goes on', async () => {
    const { fs, tree, cached, run, readAhead } = await cold();
    const top = { ...tree.item.top, generation: tree.item.top.generation - 1 };
    const stale = [];
    await run(readAhead({ top }).wait());
    await run(readAhead({ top, onBlock: (arrival) => void stale.push(arrival.stale) }).wait());
    expect(stale).toEqual([true]);
    expect(cached()).toEqual([]);
    await run(readAhead({ top, onBlock: () => true }).wait());
    expect(sorted(cached())).toEqual(sorted(blocks.slice(1)));
    await fs.unmount();
  });

  it('keeps within its caps, and lets a foreground read go first', async () => {
    const { fs, store, device, run, readAhead } = await cold({ queueDepth: 8 });
    await run(readAhead({ onBlock: ({ pointer }) => pointer.level === 2 }).wait());
    device.reset();
    const release = device.hold();
    const readahead = readAhead();
    await turn();
    expect(device.inFlight).toBe(4);
    const waiting = leaves.findLast((leaf) => !device.reads.some((read) => covers(read, offsetOf(store, leaf))));
    device.intercept = () => undefined;
    expect((await run(store.block(waiting, SUBVOLUME))).address).toBe(waiting.address);
    expect(device.reads[4].offset).toBe(offsetOf(store, waiting));
    release();
    await run(readahead.wait());
    expect(device.mostInFlight).toBe(5);

    await fs.remount({ cacheSize: '256K', queueDepth: 64 });
    store.cache.dropNewerThan(0);
    device.reset();
    await run(readAhead().wait());
    expect(device.mostBytesInFlight).toBeLessThanOrEqual(64 * 1024);
    await fs.unmount();
  });

  it.each(['raid1', 'raid10'])('puts every device of %s to work, and reads each block once', async (metadata) => {
    const images = Array.from({ length: metadata === 'raid1' ? 2 : 4 }, () => new MemoryDevice('128M'));
    await populate(images, { metadata, data: metadata }, 800);
    const { fs, devices, run, readAhead } = await cold({}, images);
    let count = 0;
    await run(readAhead({ onBlock: () => void count++ }).wait());
    expect(devices.reduce((sum, { bytesRead }) => sum + bytesRead, 0)).toBe(count * NODE);
    for (const { bytesRead } of devices) expect(bytesRead).toBeGreaterThan((count * NODE) / devices.length / 4);
    await fs.unmount();
  });

  it('caches nothing that it read before a rollback, whose addresses and generation are used again', async () => {
    const { fs, store, device, run, readAhead } = await cold({ cacheSize: '128K' });
    const { transactions } = contextOf(fs).mount;
    const fill = async (seed) => {
      const tx = await fs.begin();
      for (let i = 0; i < 300; i++) await tx.writeFile(`/s/new-${i}`, noise(700, seed));
      return tx;
    };
    const undone = await fill(1);
    const tree = await run(transactions.uncommitted.running.forest.tree(SUBVOLUME));
    const range = { first: inodeKey(FILES + 300) };
    await run(readAhead({ ...range, onBlock: ({ pointer }) => pointer.level === 2 }, tree).wait());
    // These reads take their bytes now, and deliver them once the next transaction has written its own.
    let deliver;
    const late = new Promise((resolve) => (deliver = resolve));
    const { read } = device;
    device.read = (into, offset) => read.call(device, into, offset).then(() => late);
    const readahead = readAhead(range, tree);
    await turn();
    device.read = read;
    await undone.rollback();
    await (await fill(2)).commit();
    const { reads } = store;
    deliver();
    await run(readahead.wait());
    await turn();
    expect(store.reads).toBe(reads);
    for (let i = 0; i < 300; i++) expect((await fs.readFile(`/s/new-${i}`)).equals(noise(700, 2))).toBe(true);
    await finish(fs, device);
  });
});

describe('zones', () => {
  const MiB = 1 << 20;
  const [first, second] = [{}, {}];
  const zonesOf = (addresses) => {
    const zones = new Zones(NODE);
    for (const address of addresses)
      zones.add({ address, places: [first, second].map((member) => ({ member, offset: address })) });
    return zones;
  };
  const take = (zones, member) => zones.takeNext(member)?.blocks.map(({ address }) => address);

  it('gives a device its fullest zone in disk order, neighbours together', () => {
    const zones = zonesOf([0, 65 * MiB, 64 * MiB + NODE, 66 * MiB, 64 * MiB]);
    const runs = Array.from({ length: 5 }, () => take(zones, first));
    expect(runs).toEqual([[64 * MiB, 64 * MiB + NODE], [65 * MiB], [66 * MiB], [0], undefined]);
  });

  it('sends a mirror to a zone that the other is not reading, and only then to the same', () => {
    const zones = zonesOf([0, 64 * MiB, 65 * MiB, 66 * MiB, 67 * MiB]);
    const runs = [first, second, second, first].map((member) => take(zones, member));
    expect(runs).toEqual([[64 * MiB], [0], [65 * MiB], [66 * MiB]]);
  });
});

describe('cursor readahead', () => {
  it.each(['none', 'backward', 'forward'])('in mode %s fetches only near leaves on its side', async (mode) => {
    const { fs, tree, store, cached, run } = await cold();
    const near = (leaf, other) => other.parent === leaf.parent && Math.abs(other.address - leaf.address) <= 65536;
    let fetched = 0;
    for (let at = 100; at < leaves.length - 33; at += 37) {
      store.cache.dropNewerThan(0);
      await run(new Cursor(tree).readAhead(mode).seek(leaves[at].first));
      await turn();
      const side = { none: [at, at + 1], backward: [at - 32, at + 1], forward: [at, at + 33] }[mode];
      expect(cached(leaves)).toEqual(leaves.slice(...side).filter((other) => near(leaves[at], other)));
      fetched += cached(leaves).length - 1;
    }
    expect(fetched > 20).toBe(mode !== 'none');
    await fs.unmount();
  });

  it('in mode always-forward fetches 128 KiB and the next node, even from a cached leaf, up to its last key', async () => {
    const { fs, tree, store, cached, run } = await cold();
    const nodes = blocks.filter(({ level }) => level === 1);
    for (const [last, count, nodeCount] of [
      [LAST_KEY, 33, 2],
      [leaves[5].first, 6, 1],
    ]) {
      store.cache.dropNewerThan(0);
      await run(new Cursor(tree).seek(FIRST_KEY));
      await run(new Cursor(tree).readAhead('always-forward', last).seek(FIRST_KEY));
      await turn();
      expect(cached(leaves)).toEqual(leaves.slice(0, count));
      expect(cached(nodes)).toEqual(nodes.slice(0, nodeCount));
    }
    await fs.unmount();
  });

  it.each([
    ['stays at 128 KiB with a clock of the caller', {}, 0, 128 * 1024],
    ['grows with the latency', { environment: hostEnvironment }, 512 * 1024, 8 << 20],
  ])('has a window that %s', async (_, options, least, most) => {
    const { fs, tree, store, device, cached, run } = await cold(options);
    device.latency = 2;
    await Promise.all(leaves.slice(0, 16).map((leaf) => run(store.block(leaf, SUBVOLUME))));
    const cursor = new Cursor(tree).readAhead('always-forward');
    await run(cursor.seek(FIRST_KEY));
    for (let i = 0; i < 150; i++) await run(cursor.nextLeaf());
    while (device.inFlight > 0) await turn();
    const ahead = (cached(leaves).length - 151) * NODE;
    expect(ahead).toBeGreaterThan(least);
    expect(ahead).toBeLessThanOrEqual(most);
    await fs.unmount();
  });
});

describe('the walkers', () => {
  it('read nothing ahead from a device that answers from memory', async () => {
    const { fs, device } = await cold({ environment: hostEnvironment });
    // The first reads of a process are slow.
    for (let i = 0; i < FILES; i += 10) await fs.stat(`/s/file-${i}`);
    device.reset();
    await fs.readdir('/s');
    expect([device.mostInFlight, device.bytesRead]).toEqual([1, device.reads.length * NODE]);
    await fs.unmount();
  });

  const deleteSubvolume = async (fs, path) => {
    await fs.subvolumes.delete(path);
    await fs.subvolumes.sync();
  };
  /** How often `work` had to wait for a device that answers all its reads together, a moment later. */
  const roundTrips = async (device, work) => {
    let trips = 0;
    let answer;
    device.intercept = () => (answer ??= sleep(1).then(() => void (trips++, (answer = undefined))));
    await work();
    return trips;
  };

  it.each([
    ['directory listing', ({ fs }) => fs.readdir('/s')],
    ['subvolume deletion', ({ fs }) => deleteSubvolume(fs, '/s')],
    ['check', async ({ device }, options) => expect((await check(device, options)).problems).toEqual([])],
  ])('%s waits far less often than with `readahead: false`, and reads little more', async (_, work) => {
    const results = [];
    for (const readahead of [false, true]) {
      const mounted = await cold({ readahead });
      const trips = await roundTrips(mounted.device, () => work(mounted, { readahead }));
      results.push({
        trips,
        bytes: mounted.device.bytesRead,
        largest: Math.max(...mounted.device.reads.map(({ offset, length }) => (offset > 1 << 20 ? length : 0))),
      });
      await finish(mounted.fs, mounted.device);
    }
    expect(results[0].largest).toBe(NODE);
    expect(results[1].trips).toBeLessThan(results[0].trips / 4);
    expect(results[1].bytes).toBeLessThan(results[0].bytes * 1.1);
  });

  it('block groups that lie scattered through the extent tree load in few round trips', async () => {
    const image = new MemoryDevice('64G');
    await mkfs(image, { nodeSize: NODE, features: { blockGroupTree: false } });
    const writer = await mountForTest(image);
    const handle = await writer.open('/large', 'w');
    for (let i = 0; i < 1600; i++) await handle.allocate(i * (32 << 20), 16 << 20);
    await writer.unmount();
    const trips = [];
    for (const readahead of [false, true]) {
      const { fs, device } = await cold({ readahead, readOnly: true }, [image], ObjectId.FS_TREE);
      trips.push(await roundTrips(device, () => fs.remount({ readOnly: false })));
      await fs.unmount();
    }
    expect(trips[1]).toBeLessThan(trips[0] / 2);
  });

  it('fiemap waits far less often too, and gives the same extents', async () => {
    const { fs, store, device } = await cold();
    const handle = await fs.open('/striped', 'w');
    for (let i = 0; i < 4000; i++) await handle.write(Buffer.alloc(4096, 1), 0, 4096, i * 8192);
    await handle.close();
    await fs.sync();
    const [trips, extents] = [[], []];
    for (const readahead of [false, true]) {
      await fs.remount({ readahead });
      store.cache.dropNewerThan(0);
      trips.push(await roundTrips(device, async () => extents.push(await fs.fiemap('/striped').toArray())));
    }
    expect(extents[1]).toEqual(extents[0]);
    expect(trips[1]).toBeLessThan(trips[0] / 4);
    await finish(fs, device);
  });

  it('deletion does not descend into shared subtrees', async () => {
    const { fs, store, device, cached } = await cold();
    await fs.subvolumes.snapshot('/s', '/copy');
    await fs.writeFile('/copy/file-1200', 'changed');
    await fs.sync();
    store.cache.dropNewerThan(0);
    await deleteSubvolume(fs, '/copy');
    // The call itself looks at the top directory, in the first leaf.
    expect(cached().filter(({ first }) => first !== FIRST_KEY)).toEqual([]);
    await finish(fs, device);
  });

  it('deletion pauses for an unmount with reads in flight, and goes on at the next mount', async () => {
    const { fs, device } = await cold();
    await fs.subvolumes.snapshot('/s', '/copy');
    for (let i = 0; i < FILES; i += 9) await fs.unlink(`/s/file-${i}`);
    await fs.unmount();
    const slow = await mountForTest(device);
    device.reset();
    device.latency = 1;
    await slow.subvolumes.delete('/s');
    while (device.bytesRead < 200 * NODE) await turn();
    await slow.unmount();
    expect(device.inFlight).toBe(0);
    device.latency = 0;
    const paused = await mountForTest(device, { readOnly: true });
    await expect(withTrees(paused, (trees) => trees.cursor(SUBVOLUME))).resolves.toBeDefined();
    await paused.remount({ readOnly: false });
    await paused.subvolumes.sync();
    await expect(withTrees(paused, (trees) => trees.cursor(SUBVOLUME))).rejects.toThrow(/no tree/);
    await finish(paused, device);
  });
});
