import { getEventListeners } from 'node:events';
import { finished } from 'node:stream/promises';
import { exportTar, importTar, MemoryDevice } from 'btrfs-ts';
import { describe, expect, it, vi } from 'vitest';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const SETTINGS = { size: '128M', options: { busyTimeout: Infinity } };

async function turns(count = 5) {
  for (let i = 0; i < count; i++) await new Promise(setImmediate);
}

async function collect(stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(Buffer.from(chunk));
  return Buffer.concat(chunks);
}

/** Starts calls that must wait, and aborts them. Whatever they wait for is still in their way when they have ended. */
async function abortEach(calls) {
  for (const [name, call] of Object.entries(calls)) {
    const controller = new AbortController();
    let outcome = 'pending';
    call({ signal: controller.signal }).then(
      () => (outcome = 'resolved'),
      (error) => (outcome = `${error.name}: ${error.cause ?? error.message}`),
    );
    await turns();
    expect(outcome, name).toBe('pending');
    controller.abort('why');
    await turns();
    expect(outcome, name).toBe('AbortError: why');
  }
}

async function populated() {
  const { fs, device } = await newVolume(SETTINGS);
  const second = new MemoryDevice('128M');
  await fs.devices.add(second);
  await fs.writeFile('/file', 'before');
  await fs.subvolumes.create('/volume');
  await fs.subvolumes.snapshot('/volume', '/snapshot', { readOnly: true });
  await fs.mkdir('/received');
  await fs.quotas.enable();
  await fs.quotas.create('1/1');
  const [stream, tar] = [await collect(fs.send('/snapshot')), await collect(exportTar(fs, '/file'))];
  return { fs, devices: [device, second], stream, tar };
}

function fileWrites(files, handle) {
  const stream = (options) => finished(handle.createWriteStream({ ...options, autoClose: false }).end('after'));
  return {
    writeFile: (options) => files.writeFile('/file', 'after', options),
    'writeFile with flush': (options) => files.writeFile('/new', 'after', { ...options, flush: true }),
    'writeFile of chunks': (options) => files.writeFile('/file', ['af', 'ter'], options),
    appendFile: (options) => files.appendFile('/file', 'after', options),
    'readFile that creates': (options) => files.readFile('/new', { ...options, flag: 'a+' }),
    'writeFile of a handle': (options) => handle.writeFile('after', options),
    // Last, as its abort closes the handle.
    'write stream': stream,
  };
}

function jobs({ fs, stream, tar }) {
  return {
    balance: (options) => fs.balance(options),
    resumeBalance: (options) => fs.resumeBalance(options),
    defrag: (options) => fs.defrag('/', options),
    trim: (options) => fs.trim(options),
    receive: (options) => fs.receive(stream, '/received', options),
    importTar: (options) => importTar(fs, tar, { ...options, to: '/received' }),
    resize: (options) => fs.devices.resize(1, '100M', options),
    remove: (options) => fs.devices.remove(2, options),
    replace: (options) => fs.devices.replace(2, new MemoryDevice('128M'), options),
    enable: (options) => fs.quotas.enable(options),
    rescan: (options) => fs.quotas.rescan(options),
    assign: (options) => fs.quotas.assign('/volume', '1/1', options),
    unassign: (options) => fs.quotas.unassign('/volume', '1/1', options),
  };
}

/** Makes the device's next flush wait, until `release`. */
function stallFlush(device) {
  const [reached, released] = [resolvers(), resolvers()];
  vi.spyOn(device, 'flush').mockImplementationOnce(() => (reached.resolve(), released.promise));
  return { reached: reached.promise, release: released.resolve };
}

function resolvers() {
  let resolve;
  const promise = new Promise((settle) => (resolve = settle));
  return { promise, resolve };
}

async function expectNoEffect({ fs, devices }) {
  await fs.sync();
  const writes = devices.map((device) => vi.spyOn(device, 'write'));
  await turns();
  await fs.sync();
  for (const write of writes) expect(write).not.toHaveBeenCalled();
  expect(await fs.readFile('/file', 'utf8')).toBe('before');
  expect(await fs.readdir('/')).not.toContain('new');
  expect(await fs.readdir('/received')).toEqual([]);
  expect((await fs.devices.list()).map(({ device, size }) => [devices.indexOf(device), size])).toEqual([
    [0, 128 << 20],
    [1, 128 << 20],
  ]);
  expect((await fs.quotas.list()).flatMap(({ parents }) => parents)).toEqual([]);
  expect((await fs.balanceStatus()).state).toBe('none');
  await finish(fs, devices);
}

describe('a call that is aborted while it waits ends at once, and has no effect', () => {
  it('behind a transaction', async () => {
    const volume = await populated();
    const { fs } = volume;
    const handle = await fs.open('/file', 'r+');
    const tx = await fs.begin();
    await abortEach({ ...fileWrites(fs, handle), ...jobs(volume) });
    await tx.rollback();
    await expectNoEffect(volume);
  });

  it('behind a commit', async () => {
    const volume = await populated();
    const { fs, devices } = volume;
    const handle = await fs.open('/file', 'r+');
    await fs.subvolumes.setReadOnly('/volume', true);
    await fs.mkdir('/uncommitted');
    const stall = stallFlush(devices[0]);
    const syncing = fs.sync();
    await stall.reached;
    await abortEach({
      ...fileWrites(fs, handle),
      ...jobs(volume),
      'dry run': (options) => fs.balance({ ...options, dryRun: true }),
      scrub: (options) => fs.scrub(options),
      diskUsage: (options) => fs.diskUsage('/', options),
      freeableSpace: (options) => fs.freeableSpace(['/volume'], options),
      send: (options) => collect(fs.send('/volume', options)),
      'subvolumes.sync': (options) => fs.subvolumes.sync(options),
    });
    stall.release();
    await syncing;
    await expectNoEffect(volume);
  });

  it('behind another call on the handle, another quota call, or a silent stream', async () => {
    const volume = await populated();
    const { fs } = volume;
    const handle = await fs.open('/file', 'r+');
    const silent = { [Symbol.asyncIterator]: () => ({ next: () => resolvers().promise }) };
    await abortEach({ silent: (options) => handle.writeFile(silent, options) });
    const tx = await fs.begin();
    const earlier = [handle.write('be'), fs.quotas.rescan()];
    await abortEach({
      write: (options) => handle.writeFile('after', options),
      read: (options) => handle.readFile(options),
      rescan: (options) => fs.quotas.rescan(options),
    });
    await tx.rollback();
    await Promise.all(earlier);
    expect(await handle.readFile('utf8')).toBe('fore');
    await expectNoEffect(volume);
  });

  it.each(['mount', 'transaction'])('behind a writer that holds the trees, through the %s', async (through) => {
    const { fs: first, device } = await newVolume(SETTINGS);
    await first.writeFile('/file', 'before');
    for (let i = 0; i < 200; i++) await first.writeFile(`/${i}`, noise(1000));
    await first.unmount();
    const fs = await mountForTest(device, { readahead: false });
    const tx = through === 'transaction' ? await fs.begin() : undefined;
    const files = tx ?? fs;
    const handle = await files.open('/file', 'r+');
    const [reached, released, read] = [resolvers(), resolvers(), device.read.bind(device)];
    vi.spyOn(device, 'read').mockImplementation(async (into, offset) => {
      reached.resolve();
      await released.promise;
      await read(into, offset);
    });
    const removing = Promise.all(Array.from({ length: 200 }, (_, i) => files.unlink(`/${i}`)));
    await reached.promise;
    await abortEach({
      readFile: (options) => files.readFile('/file', options),
      'readFile of a handle': (options) => handle.readFile(options),
      exportTar: (options) => collect(exportTar(files, '/', options)),
      ...fileWrites(files, handle),
    });
    released.resolve();
    await removing;
    await tx?.commit();
    expect([await fs.readdir('/'), await fs.readFile('/file', 'utf8')]).toEqual([['file'], 'before']);
    await finish(fs, device);
  });

  it.each(['balance', 'defrag', 'trim', 'remove', 'replace'])('between two steps of %s', async (name) => {
    const volume = await populated();
    const { fs } = volume;
    await fs.balance({ metadata: { convert: 'raid1' }, system: { convert: 'raid1' } });
    if (name === 'remove') await fs.devices.add((volume.devices[2] = new MemoryDevice('128M')));
    const [controller, begun] = [new AbortController(), resolvers()];
    let tx;
    const onProgress = () => begun.resolve((tx ??= fs.begin()));
    const job = jobs(volume)[name]({ signal: controller.signal, onProgress });
    await begun.promise;
    await turns();
    controller.abort();
    await expect(job).rejects.toMatchObject({ name: 'AbortError' });
    expect((await fs.balanceStatus()).state).toBe('none');
    await (await tx).rollback();
    await expect(fs.resumeBalance()).rejects.toThrow('no balance');
    expect(await fs.devices.list()).toHaveLength(volume.devices.length);
    await finish(fs, volume.devices);
  });
});

it('lets many waiting calls share a signal, and the calls between them go on in order', () =>
  withVolume(SETTINGS, async (fs) => {
    const [aborted, kept] = [new AbortController(), new AbortController()];
    const tx = await fs.begin();
    const calls = Array.from({ length: 60 }, (_, i) =>
      fs.appendFile('/log', `${i % 6}`, { signal: [aborted.signal, kept.signal, undefined][i % 3] }),
    );
    expect(getEventListeners(aborted.signal, 'abort')).toHaveLength(1);
    const outcomes = Promise.allSettled(calls);
    aborted.abort();
    await tx.commit();
    expect((await outcomes).filter(({ status }) => status === 'rejected')).toHaveLength(20);
    expect(await fs.readFile('/log', 'utf8')).toBe('1245'.repeat(10));
    expect([aborted, kept].flatMap(({ signal }) => getEventListeners(signal, 'abort'))).toEqual([]);
  }));
