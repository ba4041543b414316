import { createHash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { inflateSync } from 'node:zlib';
import { build } from 'vite';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { BtrfsError } from '../../src/base/errors.js';
import { startWorker } from '../../src/platform/node/workers.js';
import { useFakeTimers } from '../support/fake-timers.js';
import { attempt, tempDir } from '../support/judges.js';
import { fakeWorkers, makePool } from './pools.js';

const SECTOR = 4096;
const EXTENT = 128 * 1024;
const range = (count) => Array.from({ length: count }, (_, i) => i);
const text = (i, length = EXTENT) => Buffer.alloc(length, `line ${i} of a text that repeats. `);
const ZLIB = { compression: { name: 'zlib', level: 3 }, sectorSize: SECTOR, checksum: 'sha256' };

function digests(data) {
  const padded = Buffer.concat([data], Math.ceil(data.length / SECTOR) * SECTOR);
  const digest = (i) =>
    createHash('sha256')
      .update(padded.subarray(i * SECTOR, (i + 1) * SECTOR))
      .digest('hex');
  return range(padded.length / SECTOR)
    .map(digest)
    .join('');
}
const hex = (bytes) => Buffer.from(bytes).toString('hex');

/** Compresses distinct texts all at once, and has `node:zlib` and `node:crypto` judge each result. */
function compressTexts(pool, count, length = EXTENT) {
  const one = async (i) => {
    const { compressed, checksums } = await pool.compress(text(i, length), ZLIB);
    expect(inflateSync(compressed).equals(text(i, length))).toBe(true);
    expect(hex(checksums)).toBe(digests(compressed));
  };
  return Promise.all(range(count).map(one));
}

afterEach(() => void vi.useRealTimers());

describe.each([0, 2])('with %i workers', (size) => {
  it('compresses, decompresses, checksums and fails alike', async () => {
    const pool = makePool(size);
    await pool.warmUp();
    const data = Buffer.concat([randomBytes(9000), text(0, 100_001)]);
    for (const name of ['zlib', 'lzo', 'zstd']) {
      const { compressed } = await pool.compress(data, { compression: { name, level: 1 }, sectorSize: SECTOR });
      expect(compressed.length % SECTOR).toBe(0);
      const options = { compressor: name, sectorSize: SECTOR, length: data.length };
      expect(data.equals(await pool.decompress(compressed, options))).toBe(true);
      const output = Buffer.alloc(data.length + 2, 7);
      await pool.decompress(compressed, options, output.subarray(1, -1));
      expect(output.equals(Buffer.concat([Buffer.of(7), data, Buffer.of(7)]))).toBe(true);
      const error = await pool.decompress(compressed.fill(0xff, 0, 8), options).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(BtrfsError);
      expect(error).toMatchObject({ code: 'EIO', errno: -5 });
    }
    const noise = randomBytes(1_000_003);
    expect(hex(await pool.checksum(noise, { checksum: 'sha256', blockSize: SECTOR }))).toBe(digests(noise));
    expect(pool.stats()).toMatchObject(size ? { threads: 2, inline: 0 } : { threads: 0, threaded: 0 });
  });
});

it('keeps a result only if it saves a sector, and pads it with zeros', async () => {
  const pool = makePool(0);
  for (const data of [randomBytes(50_000), text(0, SECTOR), Buffer.concat([randomBytes(SECTOR), text(0, SECTOR)])]) {
    const { compressed, checksums } = await pool.compress(data, { ...ZLIB, force: true });
    expect([compressed, hex(checksums)]).toEqual([undefined, digests(data)]);
  }
  const { compressed } = await pool.compress(text(0), ZLIB);
  const { bytesWritten } = inflateSync(compressed, { info: true }).engine;
  expect([compressed.length, compressed.subarray(bytesWritten).some(Boolean)]).toEqual([SECTOR, false]);
});

it('skips what looks hopeless, unless forced', async () => {
  const pool = makePool(0);
  const repeatedNoise = Buffer.alloc(EXTENT, randomBytes(10_007));
  expect((await pool.compress(repeatedNoise, ZLIB)).compressed).toBeUndefined();
  expect((await pool.compress(repeatedNoise, { ...ZLIB, force: true })).compressed.length).toBeLessThan(EXTENT / 2);
});

it('starts no worker for little work, and batches small tasks', async () => {
  const pool = makePool(2, fakeWorkers());
  await compressTexts(pool, 3, 5000);
  expect(pool.stats()).toMatchObject({ threads: 0, inline: 3 });
  await compressTexts(pool, 300, 5000);
  expect(pool.stats().threaded).toBeGreaterThan(280);
  expect(pool.stats().batches).toBeLessThan(40);
});

it('lets the event loop turn during inline work, also in a chain of tiny tasks', async () => {
  const pool = makePool(0);
  const inlineAtNextTurn = () => new Promise(setImmediate).then(() => pool.stats().inline);
  const [early] = await Promise.all([inlineAtNextTurn(), compressTexts(pool, 10)]);
  expect(early).toBeLessThan(3);
  const next = inlineAtNextTurn();
  for (const sector of new Array(2000).fill(text(0, SECTOR)))
    await pool.checksum(sector, { checksum: 'crc32c', blockSize: SECTOR });
  expect(await next).toBeLessThan(1000);
});

it('loses nothing when it is resized under load', async () => {
  const pool = makePool(1);
  for (const size of [3, 1, 0, 2, 0]) {
    await pool.warmUp();
    const work = compressTexts(pool, 16);
    await new Promise(setImmediate);
    pool.resize(size);
    await work;
    expect(pool.stats().threads).toBeLessThanOrEqual(size);
  }
  const { inline, threaded, deaths } = pool.stats();
  expect([inline + threaded, inline > 0, threaded > 0, deaths]).toEqual([80, true, true, 0]);
  for (const size of [-1, 1.5, '2', 1e6]) expect(() => pool.resize(size)).toThrow(/threadPool must be 'auto' or/);
});

it('decodes beside workers that are full, but leaves all compressing to them', async () => {
  const pool = makePool(1, fakeWorkers());
  await pool.warmUp();
  await compressTexts(pool, 10);
  const { compressed } = await pool.compress(text(0), ZLIB);
  expect(pool.stats()).toMatchObject({ inline: 0, threaded: 11 });
  const options = { compressor: 'zlib', sectorSize: SECTOR, length: EXTENT };
  const copies = await Promise.all(range(60).map(() => pool.decompress(compressed, options)));
  expect(copies.every((copy) => text(0).equals(copy))).toBe(true);
  expect([pool.stats().inline > 0, pool.stats().threaded > 11]).toEqual([true, true]);
});

it('hands its workers to the next pool, until they have been idle for long', async () => {
  useFakeTimers();
  const stop = vi.fn(async () => {});
  const start = vi.fn((...handlers) => ({ ...fakeWorkers()(...handlers), stop }));
  for (const pool of [makePool(1, start), makePool(1, start)]) {
    await compressTexts(pool, 10);
    await pool.close();
    expect(pool.stats()).toMatchObject({ threads: 0, threaded: 10 });
  }
  expect([start.mock.calls.length, stop.mock.calls.length]).toEqual([1, 0]);
  await vi.advanceTimersByTimeAsync(30_000);
  expect(stop).toHaveBeenCalledOnce();
});

it('shares an input that lies in shared memory', async () => {
  const sent = [];
  const pool = makePool(1, (...handlers) => {
    const channel = startWorker(...handlers);
    return {
      ...channel,
      post: (request, transfer) => (sent.push(request.items[0].input), channel.post(request, transfer)),
    };
  });
  await pool.warmUp();
  const shared = new Uint8Array(new SharedArrayBuffer(2 * EXTENT), 100, EXTENT);
  shared.set(text(1));
  expect(inflateSync((await pool.compress(shared, ZLIB)).compressed).equals(shared)).toBe(true);
  expect(sent.at(-1)).toBe(shared);
});

describe('a worker that dies', () => {
  it('costs a retry', async () => {
    const channels = [];
    const pool = makePool(1, (...handlers) => channels[channels.push(startWorker(...handlers)) - 1]);
    await pool.warmUp();
    await Promise.all([compressTexts(pool, 20), Promise.resolve().then(channels[0].stop)]);
    expect([pool.stats().deaths, channels.length]).toEqual([1, 2]);
  });

  it('on one task each time fails that task alone', async () => {
    const isPoison = ({ computation }) => computation.compression.name === 'zstd';
    const pool = makePool(
      2,
      fakeWorkers(({ items }, die) => items.some(isPoison) && !die(new Error('out of memory'))),
    );
    await pool.warmUp();
    const before = compressTexts(pool, 5, 5000);
    const poison = pool.compress(text(0), { ...ZLIB, compression: { name: 'zstd', level: 15 } });
    const failed = expect(poison).rejects.toThrow('EIO: 3 workers died on one compress computation (out of memory)');
    await Promise.all([before, failed, compressTexts(pool, 100)]);
  });

  it('in silence is given up on, and an idle one is stopped', async () => {
    useFakeTimers();
    let toIgnore = 0;
    const pool = makePool(
      1,
      fakeWorkers(() => toIgnore-- > 0),
    );
    await pool.warmUp();
    toIgnore = 1;
    const work = compressTexts(pool, 1);
    await vi.advanceTimersByTimeAsync(60_000);
    await work;
    await pool.warmUp();
    expect(pool.stats()).toMatchObject({ deaths: 1, threads: 1 });
    await vi.advanceTimersByTimeAsync(30_000);
    expect(pool.stats()).toMatchObject({ deaths: 1, threads: 0 });
  });

  it.each([
    () => JSON.parse('no workers here'),
    (_, onDeath) => (setImmediate(onDeath, new Error('no workers here')), { keepAlive() {}, async stop() {} }),
  ])('before it has started leaves the work inline', async (start) => {
    const pool = makePool(2, start);
    await compressTexts(pool, 10);
    expect(pool.stats()).toMatchObject({ inline: 10, threads: 0, startFailure: expect.stringContaining('no workers') });
  });
});

it.each([
  [['--input-type=module'], ''],
  [['--max-old-space-size=256'], '--input-type=module'],
])('holds a script with flags %j and NODE_OPTIONS %j only while it has work', async (flags, NODE_OPTIONS) => {
  const script = `import { WorkerPool } from './dist/task/pool/worker-pool.js';
    import { Scheduler } from './dist/task/scheduler.js';
    const pool = new WorkerPool(new Scheduler(), 1);
    const compress = () => pool.compress(new Uint8Array(${EXTENT}), ${JSON.stringify(ZLIB)}).toPromise();
    await Promise.all(Array.from({ length: 20 }, compress));
    const { threaded } = pool.stats();
    compress().then(() => console.log(pool.stats().threaded - threaded + ''));`;
  const result = await attempt(process.execPath, [...flags, '-e', script], { env: { NODE_OPTIONS }, timeout: 15_000 });
  expect(result).toEqual({ status: 0, stdout: '1\n', stderr: '' });
});

it('bundles for the browser with a worker that answers', async () => {
  const outDir = tempDir();
  const lib = { entry: resolve('dist/task/pool/worker-pool.js'), formats: ['es'] };
  await build({ configFile: false, logLevel: 'silent', build: { outDir, lib } });
  const scripts = readdirSync(outDir, { recursive: true }).filter((name) => /\.m?js$/.test(name));
  const worker = scripts.find((name) => name.startsWith('assets'));
  const main = scripts.find((name) => name !== worker);
  expect(readFileSync(join(outDir, main), 'utf8')).toContain(worker);

  // The bundled script runs against a stand-in for the browser's Worker.
  vi.stubGlobal('Worker', function () {
    const deliver = (to) => (data, options) => {
      const event = { data: structuredClone(data, { transfer: options.transfer ?? options }) };
      setImmediate(() => to.onmessage(event));
    };
    const self = { postMessage: deliver(this), addEventListener: (_, listener) => (self.onmessage = listener) };
    Object.assign(this, { postMessage: deliver(self), terminate() {} });
    new Function('self', readFileSync(join(outDir, worker), 'utf8'))(self);
  });
  vi.stubGlobal('crossOriginIsolated', false);
  onTestFinished(() => void vi.unstubAllGlobals());
  const pool = makePool(1, (await import('../../src/platform/portable/workers.js')).startWorker);
  await pool.warmUp();
  await compressTexts(pool, 10);
  expect(pool.stats().threaded).toBe(10);
  await pool.close();
});
