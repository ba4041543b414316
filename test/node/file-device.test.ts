import * as fs from 'node:fs';
import { pathToFileURL } from 'node:url';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { BtrfsError } from '../../src/base/errors.js';
import { BlockingBudget } from '../../src/node/blocking-budget.js';
import { FileDevice } from '../../src/node/file-device.js';
import { Flusher } from '../../src/node/flusher.js';
import { describeConformance, readBytes } from '../support/conformance.js';
import { attempt, itWith, itWithLinux, run, tempDir, tempImage, tempPath, withLoopDevices } from '../support/judges.js';

const host = vi.hoisted(() => ({ mostBytes: Infinity }));
vi.mock('node:fs', async (original) => {
  const real = await original();
  const shorten =
    (call) =>
    (fd, bytes, start, length, ...rest) =>
      call(fd, bytes, start, Math.min(length, host.mostBytes), ...rest);
  return {
    ...real,
    ...Object.fromEntries(['read', 'write', 'readSync', 'writeSync'].map((n) => [n, shorten(real[n])])),
  };
});
afterEach(() => void (host.mostBytes = Infinity));

function fileOf(contents) {
  const path = tempPath();
  fs.writeFileSync(path, contents);
  return path;
}

async function codeOf(promise) {
  const error = await promise.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(BtrfsError);
  return error.code;
}

describeConformance('conformance', {
  create: (contents) => FileDevice.open(fileOf(contents)),
  createLarge: (size) => FileDevice.create(tempPath(), size),
  reopen: (closed) => FileDevice.open(closed.path),
});
describeConformance('read-only', { create: (contents) => FileDevice.open(fileOf(contents), { readOnly: true }) });

it.each([4096, 1 << 20])('continues short reads and writes of %i bytes, and stops at empty ones', async (length) => {
  const device = await FileDevice.create(tempPath(), length);
  const data = Buffer.alloc(length, 'no two pieces alike');
  host.mostBytes = length / 4 - 1;
  await device.write(data, 0);
  expect(data.equals(fs.readFileSync(device.path)) && data.equals(await readBytes(device))).toBe(true);
  fs.truncateSync(device.path, 1000);
  await expect(readBytes(device)).rejects.toThrow(/EIO: the image was cut short: it has no byte at 1000/);
  host.mostBytes = 0;
  expect(await codeOf(device.write(data, 0))).toBe('EIO');
  await device.close();
});

describe('create', () => {
  it('makes a sparse file, also over an empty one', async () => {
    for (const path of [tempPath(), pathToFileURL(fileOf(''))]) {
      await (await FileDevice.create(path, '1G')).close();
      expect(fs.statSync(path).size).toBe(2 ** 30);
      expect(fs.statSync(path).blocks).toBeLessThan(64);
    }
  });

  it('replaces contents only by force', async () => {
    const path = fileOf('precious');
    expect(await codeOf(FileDevice.create(path, 512))).toBe('EEXIST');
    expect(await codeOf(FileDevice.create(path, 'big', { force: true }))).toBe('EINVAL');
    expect(fs.readFileSync(path, 'utf8')).toBe('precious');
    await (await FileDevice.create(path, 512, { force: true })).close();
    expect(fs.readFileSync(path)).toEqual(Buffer.alloc(512));
  });

  itWith('prlimit')('leaves no new file and harms no old one when the host refuses the size', async () => {
    const [fresh, old] = [tempPath(), fileOf('precious')];
    const script = `import { FileDevice } from './dist/node/file-device.js';
      process.on('SIGXFSZ', () => {});
      for (const path of process.argv.slice(1))
        await FileDevice.create(path, '1G', { force: true }).catch((error) => console.log(error.name, error.code));`;
    const args = ['--fsize=4096', process.execPath, '--input-type=module', '-e', script, fresh, old];
    expect(await attempt('prlimit', args)).toMatchObject({ stdout: 'BtrfsError EFBIG\n'.repeat(2) });
    expect(fs.existsSync(fresh)).toBe(false);
    expect(fs.readFileSync(old, 'utf8')).toBe('precious');
  });
});

itWith('mkfifo')('names the cause of a failed open', async () => {
  const fifo = tempPath();
  await run('mkfifo', [fifo]);
  expect(await codeOf(FileDevice.open(fifo, { readOnly: true }))).toBe('EINVAL');
  expect(await codeOf(FileDevice.open(tempDir()))).toBe('EISDIR');
  expect(await codeOf(FileDevice.open(undefined))).toBe('ERR_INVALID_ARG_TYPE');
  expect(await codeOf(FileDevice.create(tempPath('no/such'), 512))).toBe('ENOENT');
  await expect(FileDevice.open(`${fifo}2`)).rejects.toThrow(`ENOENT: no such file or directory, open '${fifo}2'`);
});

it('finishes requests in flight when it closes, and refuses later ones', async () => {
  const device = await FileDevice.create(tempPath(), '4M');
  const data = Buffer.alloc(4 << 20, 1);
  host.mostBytes = 1 << 16;
  await Promise.all([device.write(data, 0), device.close(), device.close()]);
  expect(fs.readFileSync(device.path).equals(data)).toBe(true);
  for (const call of [readBytes(device), device.flush(), device.resize(0)].map(codeOf))
    expect(await call).toBe('EBADF');
});

itWithLinux('works on a block device', async () => {
  const size = 5 * 2 ** 30 + 3 * 512;
  await withLoopDevices([tempImage(size)], async ([loop]) => {
    const device = await FileDevice.open(loop);
    try {
      expect(device.size).toBe(size);
      await device.write(Buffer.alloc(512, 9), size - 512);
      await device.flush();
      expect(await readBytes(device, size - 512)).toEqual(Buffer.alloc(512, 9));
      expect(await codeOf(device.resize(size + 512))).toBe('ENOSPC');
      expect(await codeOf(FileDevice.open(loop))).toBe('EBUSY');
    } finally {
      await device.close();
    }
    expect(await codeOf(FileDevice.create(loop, 512, { force: true }))).toBe('EINVAL');
  });
});

describe('Flusher', () => {
  function manualFlusher() {
    const syncs = [];
    return { syncs, flusher: new Flusher(() => new Promise((resolve, reject) => syncs.push({ resolve, reject }))) };
  }

  it('does not take a sync that began earlier for a flush, and shares the next', async () => {
    const { syncs, flusher } = manualFlusher();
    flusher.wrote(64 << 20);
    const done = vi.fn();
    const flushes = Promise.all([flusher.flush().then(done), flusher.flush().then(done)]);
    expect(syncs).toHaveLength(1);
    syncs[0].resolve();
    await new Promise(setImmediate);
    expect(done).not.toHaveBeenCalled();
    syncs[1].resolve();
    await flushes;
    expect(syncs).toHaveLength(2);
  });

  it.each(['flush', 'finish'])('reports failed writeback to %s, and to every flush after', async (method) => {
    const { syncs, flusher } = manualFlusher();
    flusher.wrote(64 << 20);
    syncs[0].reject(new Error('lost'));
    await expect(flusher[method]()).rejects.toThrow('lost');
    await expect(flusher.flush()).rejects.toThrow('lost');
    await flusher.finish();
    expect(syncs).toHaveLength(1);
  });
});

describe('BlockingBudget', () => {
  /** The share of ten seconds spent blocked by requests that each take `cost` milliseconds. */
  async function blockedShare(cost) {
    const budget = new BlockingBudget('read');
    let blocked = 0;
    for (let now = 0; now < 10_000; now += cost) {
      if (!budget.allows(4096, now)) continue;
      budget.record(4096, now, now + cost);
      blocked += cost;
      await new Promise(setImmediate);
    }
    return blocked / 10_000;
  }

  it.each([0.2, 5, 100])('seldom blocks on a file that takes %f ms', async (cost) => {
    expect(await blockedShare(cost)).toBeLessThan(0.06);
  });

  it('blocks for small, fast requests until the event loop is due', async () => {
    const budget = new BlockingBudget('read');
    expect(budget.allows(1 << 20, 0)).toBe(false);
    let now = 0;
    for (; budget.allows(4096, now); now += 0.005) budget.record(4096, now, now + 0.005);
    expect(now).toBeCloseTo(8, 1);
    await new Promise(setImmediate);
    budget.record(4096, now, now + 4);
    expect(budget.allows(4096, now + 4)).toBe(true);
  });
});
