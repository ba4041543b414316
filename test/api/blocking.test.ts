// The rules by which blocking calls share a mount with all that runs in the background.
import { randomBytes } from 'node:crypto';
import { describe, expect, it, vi } from 'vitest';
import { MemoryDevice, mount } from 'btrfs-ts';
import { mkfsSync, mountSync, toNodeFs } from 'btrfs-ts/fs';
import { assertInvariants, SimulatedDisk } from 'btrfs-ts/testing';
import { contextOf } from '../../src/api/context.js';
import { syncFile } from '../../src/procedures/open-files.js';
import { awaited } from '../../src/task/future.js';
import { DONE } from '../../src/task/task.js';
import { run } from '../support/commands.js';

const withCode = (code) => expect.objectContaining({ code });

function newVolume(options = {}, device = new MemoryDevice('128M')) {
  mkfsSync(device);
  const volume = mountSync(device, { threadPool: 0, ...options });
  return { device, volume, fs: toNodeFs(volume) };
}

async function finish({ volume, device }) {
  volume.unmountSync();
  await assertInvariants(device, { data: true });
}

describe('a wait', () => {
  it('for writers and a commit is forced, and their promises settle later', async () => {
    const { volume, fs, device } = newVolume({ compress: 'zlib' });
    const text = 'some text '.repeat(400_000);
    const settled = vi.fn();
    const earlier = [volume.writeFile('/a', text), volume.sync(), volume.mkdir('/d')].map((call) => call.then(settled));
    fs.writeFileSync('/b', 'b');
    expect(fs.readdirSync('/').sort()).toEqual(['a', 'b', 'd']);
    expect(settled).not.toHaveBeenCalled();
    await Promise.all(earlier);
    expect(fs.readFileSync('/a', 'utf8') === text).toBe(true);
    await finish({ volume, device });
  });

  it('that nothing can force is EDEADLK, and changes nothing', async () => {
    const { volume, fs, device } = newVolume();
    const { mount: engine, access } = contextOf(volume);
    const holder = engine.scheduler.run(access.write(() => awaited(Promise.resolve())));
    expect(() => fs.mkdirSync('/d')).toThrow(withCode('EDEADLK'));
    await holder;
    expect(fs.readdirSync('/')).toEqual([]);
    await finish({ volume, device });
  });
});

it.each([true, false])('a mount makes its requests in one form (synchronous: %s)', async (synchronous) => {
  const disk = new SimulatedDisk('64M');
  mkfsSync(disk);
  const [used, unused] = (synchronous ? ['Sync', ''] : ['', 'Sync']).map((suffix) =>
    ['read', 'write', 'flush', 'discard'].map((name) => vi.spyOn(disk, name + suffix)),
  );
  const volume = await mount(disk, { synchronous });
  await volume.writeFile('/a', randomBytes(3_000_000));
  await volume.trim();
  if (!synchronous) expect(() => toNodeFs(volume).statSync('/a')).toThrow(withCode('ENOTSUP'));
  await volume.unmount();
  for (const spy of used) expect(spy).toHaveBeenCalled();
  for (const spy of unused) expect(spy).not.toHaveBeenCalled();
  expect(disk.counts.mostInFlight > 1).toBe(!synchronous);
});

it('a blocking call gets the results of workers while the event loop stands still', async () => {
  const { volume, fs, device } = newVolume({ compress: 'zlib', threadPool: 2 });
  const { pool } = contextOf(volume).mount.queues;
  const text = randomBytes(500_000).toString('hex');
  while (pool.stats().threaded === 0) await volume.writeFile('/a', text, { flush: true });
  const before = pool.stats().threaded;
  fs.writeFileSync('/b', text, { flush: true });
  expect(pool.stats().threaded).toBeGreaterThan(before);
  volume.unmountSync();
  const again = mountSync(device);
  expect(toNodeFs(again).readFileSync('/b', 'utf8') === text).toBe(true);
  await finish({ volume: again, device });
});

it('beside an open transaction, a read sees the state before it, and a write is EBUSY at once', async () => {
  const { volume, fs, device } = newVolume({ busyTimeout: Infinity });
  fs.writeFileSync('/a', 'before');
  const tx = await volume.begin();
  toNodeFs(tx).writeFileSync('/a', 'inside');
  for (const write of [() => fs.writeFileSync('/a', 'beside'), () => fs.mkdirSync('/d'), () => volume.unmountSync()])
    expect(write).toThrow(withCode('EBUSY'));
  expect(fs.readFileSync('/a', 'utf8')).toBe('before');
  await tx.commit();
  expect([fs.readdirSync('/'), fs.readFileSync('/a', 'utf8')]).toEqual([['a'], 'inside']);
  await finish({ volume, device });
});

describe('a transaction that is about to open', () => {
  it.each([
    ['statfs', ({ fs }) => expect(fs.statfsSync('/').bavail).toBeGreaterThan(0)],
    ['fsync', ({ engine, access, id }) => engine.scheduler.block(syncFile(engine.transactions, access, id))],
  ])('does not refuse a call that changes nothing: %s', async (_, call) => {
    const { volume, fs, device } = newVolume();
    const { mount: engine, access } = contextOf(volume);
    fs.writeFileSync('/a', 'a');
    const id = { root: 5, inode: fs.statSync('/a').ino };
    const holder = engine.scheduler.run(access.write(() => engine.scheduler.nextTurn()));
    const opening = volume.begin();
    call({ fs, engine, access, id });
    await holder;
    await (await opening).rollback();
    await finish({ volume, device });
  });

  it('lets a blocking call of several writes end first', async () => {
    const { volume, device } = newVolume();
    const { scheduler, transactions } = contextOf(volume).mount;
    const write = vi.fn(() => DONE);
    function* beginSoon() {
      yield* scheduler.nextTurn();
      return yield* transactions.begin();
    }
    function* writeTwice() {
      yield* transactions.write(write);
      yield* scheduler.sleep(1000);
      yield* transactions.write(write);
    }
    const opening = scheduler.run(beginSoon());
    scheduler.block(writeTwice());
    expect(write).toHaveBeenCalledTimes(2);
    await scheduler.run((await opening).rollback());
    await finish({ volume, device });
  });
});

describe('a long job', () => {
  function withFiles() {
    const made = newVolume();
    for (let n = 0; n < 8; n++) made.fs.writeFileSync(`/f${n}`, randomBytes(2_000_000), { flush: true });
    return made;
  }

  it('is not finished by a blocking call, and tells of no progress inside one', async () => {
    const { volume, fs, device } = withFiles();
    const onProgress = vi.fn();
    const balance = volume.balance({ onProgress });
    const reports = onProgress.mock.calls.length;
    fs.writeFileSync('/a', 'a', { flush: true });
    expect(onProgress).toHaveBeenCalledTimes(reports);
    await balance;
    expect(onProgress.mock.calls.length).toBeGreaterThan(reports + 1);
    await finish({ volume, device });
  });

  it.each([
    ['balance', (volume, job) => volume.balance(job)],
    ['scrub', (volume, job) => volume.scrub(job)],
    ['defrag', (volume, job) => volume.defrag('/', { ...job, compress: 'lzo' })],
    ['trim', (volume, job) => volume.trim(job)],
    ['shrinking', (volume, job) => volume.devices.resize(1, 'min', job)],
  ])('holds no lock in onProgress: %s', async (_, start) => {
    const { volume, fs, device } = withFiles();
    const onProgress = vi.fn(() => fs.appendFileSync('/log', 'x', { flush: true }));
    await start(volume, { onProgress });
    expect(fs.readFileSync('/log').length).toBe(onProgress.mock.calls.length);
    await finish({ volume, device });
  });
});

it('onRepair and a watcher can make blocking writes', async () => {
  const disk = new SimulatedDisk('64M');
  mkfsSync(disk, { data: 'dup' });
  const first = mountSync(disk);
  toNodeFs(first).writeFileSync('/a', 'a'.repeat(8192));
  first.unmountSync();

  const volume = mountSync(disk, { onRepair: () => fs.writeFileSync('/repaired', 'r') });
  const fs = toNodeFs(volume);
  const watched = (async () => {
    for await (const { filename } of volume.watch('/')) return fs.writeFileSync('/watched', filename);
  })();
  fs.statSync('/a');
  disk.inject('failRead');
  expect(fs.readFileSync('/a', 'utf8')).toBe('a'.repeat(8192));
  await watched;
  expect(fs.readFileSync('/watched', 'utf8')).toBe('repaired');
  await finish({ volume, device: disk });
});

it('a program that never lets the event loop turn gets its timed commit, and its deleted subvolume cleaned', async () => {
  const script = `
    import { writeSync } from 'node:fs';
    import { MemoryDevice } from 'btrfs-ts';
    import { mkfsSync, mountSync, toNodeFs } from 'btrfs-ts/fs';
    const device = new MemoryDevice('128M');
    mkfsSync(device);
    const volume = mountSync(device, { commitInterval: 0.05 });
    const fs = toNodeFs(volume);
    await volume.subvolumes.create('/old');
    fs.writeFileSync('/old/large', Buffer.alloc(20 << 20, 1));
    await volume.sync();

    // From here on, not even a promise settles.
    const committed = () => {
      const copy = mountSync(device.clone(), { readOnly: true });
      const { blocks, bfree, bsize } = toNodeFs(copy).statfsSync('/');
      const state = { names: toNodeFs(copy).readdirSync('/'), isLarge: (blocks - bfree) * bsize > 20 << 20 };
      copy.unmountSync();
      return state;
    };
    const before = committed();
    volume.subvolumes.delete('/old');
    fs.writeFileSync('/new', 'new');
    const end = Date.now() + 20_000;
    while (committed().isLarge && Date.now() < end) fs.statSync('/new');
    writeSync(1, JSON.stringify([before, committed()]));
    process.exit();`;
  expect(JSON.parse(await run(process.execPath, ['--input-type=module', '--eval', script]))).toEqual([
    { names: ['old'], isLarge: true },
    { names: ['new'], isLarge: false },
  ]);
});

describe('an overdue commit', () => {
  /** A mount with a change that is past its deadline. The next promise call waits for a turn, as the only writer. */
  function overdueVolume(onError) {
    const made = newVolume({ commitInterval: 0.02, onError });
    made.fs.writeFileSync('/a', 'a');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
    return made;
  }

  function committedNames(device) {
    const copy = mountSync(device.clone(), { readOnly: true });
    const names = toNodeFs(copy).readdirSync('/');
    copy.unmountSync();
    return names;
  }

  it('does not wait for the event loop to finish another writer', async () => {
    const { volume, fs, device } = overdueVolume();
    const writing = volume.mkdir('/d');
    fs.statSync('/a');
    expect(committedNames(device)).toContain('a');
    await writing;
    await finish({ volume, device });
  });

  it('leaves the work to a transaction that is beginning, and later ones still come', async () => {
    const onError = vi.fn();
    const { volume, fs, device } = overdueVolume(onError);
    const beginning = volume.begin();
    fs.statSync('/a');
    await (await beginning).rollback();
    fs.writeFileSync('/b', 'b');
    await expect.poll(() => committedNames(device)).toEqual(['a', 'b']);
    expect(onError).not.toHaveBeenCalled();
    await finish({ volume, device });
  });
});

it('onError can make blocking writes, also for a failure that came under a lock', async () => {
  const onError = vi.fn(({ code }) => fs.writeFileSync('/log', code));
  const { volume, fs, device } = newVolume({ discard: true, onError }, new SimulatedDisk('64M'));
  fs.writeFileSync('/a', randomBytes(100_000));
  await volume.sync();
  vi.spyOn(device, 'discardSync').mockImplementationOnce(() => {
    throw new Error('no discards');
  });
  fs.unlinkSync('/a');
  await volume.sync();
  await expect.poll(() => onError.mock.calls.length).toBe(1);
  expect(fs.readFileSync('/log', 'utf8')).toBe('EIO');
  await finish({ volume, device });
});

it('a watcher that has been asked for its first event misses no blocking write', async () => {
  const { volume, fs, device } = newVolume();
  // So long without a turn, the next promise call waits for one.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  const events = volume.watch('/')[Symbol.asyncIterator]();
  const first = events.next();
  fs.mkdirSync('/first');
  await volume.mkdir('/second');
  expect((await first).value.filename).toBe('first');
  await events.return();
  await finish({ volume, device });
});
