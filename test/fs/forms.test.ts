// How the callback and blocking forms take arguments and give results, beside the host's node:fs.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import host from 'node:fs';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect, it, vi } from 'vitest';
import { createMemoryVolume, toNodeFs } from 'btrfs-ts/fs';
import { Subject } from '../api/differential/subject.js';
import { isLaterNode } from '../support/host-node.js';
import { tempDir } from '../support/judges.js';
import { codeOf } from '../support/outcomes.js';
import { withVolume } from '../support/volume.js';

const NOT_OPEN = 999_999;
const aborted = { signal: AbortSignal.abort() };

/** What the call throws, or what its callback gets and whether that came after the call's own turn. */
function calledBack(call, ...args) {
  return new Promise((resolve) => {
    let isLater = false;
    try {
      call(...args, (error, ...results) => resolve([isLater, error?.code ?? error, ...results]));
    } catch (error) {
      resolve(['thrown', error.code]);
    }
    isLater = true;
  });
}

const withPath =
  (name, ...args) =>
  ({ fs, file }) =>
    calledBack(fs[name], file, ...args);
const withFd =
  (name, ...args) =>
  ({ fs, fd }) =>
    calledBack(fs[name], fd, ...args.map(fresh));
const blocking =
  (name, ...args) =>
  ({ fs, fd, file }) => [fs[`${name}Sync`](fd, ...args.map(fresh)), fs.readFileSync(file)];
const fresh = (value) => (Buffer.isBuffer(value) ? Buffer.from(value) : value);
const FOUR = Buffer.from('four');

const CASES = [
  ...[
    'stat',
    'readFile',
    'unlink',
    'mkdir',
    'opendir',
    'readdir',
    'readlink',
    'rm',
    'cp',
    'fstat',
    'close',
    'read',
  ].map(
    (name) =>
      ({ fs }) =>
        calledBack(fs[name], {}),
  ),
  ...['fstat', 'close', 'fsync', 'fdatasync', 'ftruncate'].flatMap((name) => [
    ({ fs }) => calledBack(fs[name], NOT_OPEN),
    ({ fs }) => fs[`${name}Sync`](NOT_OPEN),
    ({ fs }) => fs[`${name}Sync`](-1),
  ]),
  ({ fs, file }) => fs.stat(file),
  ({ fs, file }) => calledBack(fs.stat, `${file}\0`),
  ({ fs, file }) => calledBack(fs.stat, `${file}2`),
  ({ fs, file }) => calledBack(fs.readFile, pathToFileURL(file), 'utf8'),
  ({ fs, top }) => calledBack(fs.mkdir, `${top}/a`),
  ({ fs, top }) => calledBack(fs.mkdir, `${top}/a/b`, { recursive: true }),
  ({ fs, top }) => calledBack(fs.readdir, top, { withFileTypes: true }),
  ({ fs, file }) => calledBack(fs.open, file).then(([, , fd]) => [typeof fd, fs.closeSync(fd)]),
  ({ fs, file }) => [fs.realpathSync(`${file}/`), fs.realpathSync(`${file}/no/..`), fs.realpathSync.native(file)],
  ({ fs, file }) => calledBack(fs.realpath.native, `${file}/`),
  ({ fs, file }) =>
    Promise.all(
      [file, `${file}/`, `${file}2/a`, '', 5].map((path) => calledBack(fs.exists, path).then((all) => all[1])),
    ),
  ({ fs, file }) => [file, `${file}/`, `${file}2/a`, '', 5].map((path) => fs.existsSync(path)),
  ({ fs, file }) =>
    [file, `${file}2`, `${file}2/a`, ...(isLaterNode ? [`${file}/a`] : [])].map((path) =>
      fs.statSync(path, { throwIfNoEntry: false }),
    ),
  ({ fs, file }) => fs.lstatSync(`${file}2/a`, { throwIfNoEntry: false }),
  ({ fs, file }) => promisify(fs.exists)(file),
  ({ fs, fd }) => promisify(fs.read)(fd, Buffer.alloc(4), 1, 3, 2),
  ({ fs, fd }) => promisify(fs.readv)(fd, [Buffer.alloc(4)]),
  ({ fs, fd }) => promisify(fs.write)(fd, 'ab'),
  ({ fs, fd }) => promisify(fs.writev)(fd, [FOUR], 1).then(({ bytesWritten, buffer }) => [bytesWritten, buffer]),
  ({ fs }) => calledBack(fs.read, NOT_OPEN, Buffer.alloc(2), 0, 1, 0),
  ({ fs }) => calledBack(fs.write, NOT_OPEN, 'ab'),
  ({ fs, fd }) => calledBack(fs.read, fd).then(([, , count, bytes]) => [count, bytes.length]),
  ...[withPath('access'), withPath('access', 8), withPath('unlink'), withPath('truncate'), withPath('chmod', 'x')],
  ...[
    withPath('readFile', aborted),
    withPath('readFile', 'klingon'),
    withPath('writeFile', 'x'),
    withPath('writeFile', ['x']),
  ],
  ...[
    withFd('read', FOUR),
    withFd('read', FOUR, { position: 2 }),
    withFd('read', FOUR, 1, 2, 3n),
    withFd('read', FOUR, 0, 9, 0),
  ],
  ...[withFd('write', 'ab', 1), withFd('write', '6162', null, 'hex'), withFd('write', FOUR, 1), withFd('write', 5)],
  ...[
    withFd('writev', []),
    withFd('readFile', 'utf8'),
    withFd('appendFile', 'x'),
    withFd('fstat'),
    withFd('fchmod', 0o600),
  ],
  ...[blocking('read', FOUR, { length: 2 }), blocking('read'), blocking('write', FOUR, { offset: 1, position: 20 })],
  ...[
    blocking('writeFile', 'ab'),
    blocking('writeFile', ['x']),
    blocking('ftruncate', 3),
    blocking('writev', [FOUR, FOUR], 2),
  ],
  ({ fs, fd }) => [fs.futimesSync(fd, 1, 2), fs.fstatSync(fd).mtimeMs],
  ({ fs, file, top }) => [
    fs.statSync(file) instanceof fs.Stats,
    fs.readdirSync(top, { withFileTypes: true })[0] instanceof fs.Dirent,
  ],
  ({ fs, file }) => fs.openAsBlob(file, { type: 'a/b' }).then(async (blob) => [blob.type, await blob.text()]),
  ({ fs }) => [fs._toUnixTimestamp(new Date(1500)), fs.lchmod, fs.lchmodSync],
  ({ fs, file }) => fs.promises.lchmod(file, 0o600),
  async ({ fs, top }) => {
    const directory = fs.opendirSync(top);
    const read = (...args) => directory.read(...args);
    const results = [directory instanceof fs.Dir, directory.readSync(), await calledBack(read), directory.closeSync()];
    return [...results, await calledBack(read), await calledBack((done) => directory.close(done))];
  },
  async ({ fs, file }) => {
    const handle = await fs.promises.open(file);
    fs.readSync(handle.fd, Buffer.alloc(5));
    const closed = once(handle, 'close');
    return [await handle.readFile('utf8'), await handle.close(), await closed];
  },
  ({ fs, file }) => text(fs.createReadStream(file, { start: 1, end: 3, encoding: 'hex' })),
  ({ fs, file }) => text(fs.createReadStream(`${file}2`)),
  ({ fs, fd }) => text(new fs.ReadStream('', { fd, autoClose: false })),
  async ({ fs, file }) => text(fs.createReadStream('', { fd: await fs.promises.open(file), start: 5 })),
  async ({ fs, file }) => {
    const stream = fs.createWriteStream(pathToFileURL(file), { flags: 'a', flush: true });
    const events = [stream instanceof fs.WriteStream, stream.path, stream.pending];
    for (const name of ['open', 'ready', 'finish', 'close']) stream.on(name, () => events.push(name));
    await pipeline(Readable.from(['a', 'b', 'c']), stream);
    return [events, stream.bytesWritten, fs.readFileSync(file)];
  },
  ({ fs, file }) => {
    // As graceful-fs extends it.
    const stream = Object.create(Object.create(fs.ReadStream.prototype));
    fs.ReadStream.call(stream, file);
    return text(stream);
  },
  ({ fs, top }) => fs.watch(`${top}/nothing`),
];

it.skipIf(process.platform !== 'linux')('takes arguments and gives results as node:fs does', async () => {
  const ours = toNodeFs(
    createMemoryVolume({}, { uid: process.getuid(), gid: process.getgid(), umask: process.umask() }),
  );
  const scratch = host.realpathSync(tempDir());
  for (const [index, call] of CASES.entries()) {
    const [top, file] = [`${scratch}/${index}`, `${scratch}/${index}/file`];
    const outcomeOn = async (fs) => {
      fs.mkdirSync(top, { recursive: true });
      fs.writeFileSync(file, 'some téxt');
      const fd = fs.openSync(file, 'r+');
      const outcome = await new Subject(fs, top, ['code', 'syscall']).outcome(() => call({ fs, top, file, fd }));
      fs.closeSync(fd);
      return outcome;
    };
    const expected = await outcomeOn(host);
    // Node calls back at once for a signal that has fired.
    if (expected.value?.[1] === 'ABORT_ERR') expected.value[0] = true;
    expect.soft(await outcomeOn({ ...ours }), `${index}: ${call}`).toEqual(expected);
  }
});

it('has the options of the newest Node', async () => {
  const volume = createMemoryVolume({ '/d/file': 'hello', '/other': null });
  const fs = toNodeFs(volume);
  expect(await volume.stat('/no/thing', { throwIfNoEntry: false })).toBeUndefined();
  const controller = new AbortController();
  const handle = await volume.open('/d');
  const cancelled = [volume.stat('/d', controller), volume.lstat('/d', aborted), handle.stat(aborted)].map(codeOf);
  controller.abort();
  expect(await Promise.all(cancelled)).toEqual(['ABORT_ERR', 'ABORT_ERR', 'ABORT_ERR']);

  const into = Buffer.alloc(9);
  const filled = await volume.readFile('/d/file', { buffer: into });
  expect([String(filled), filled.buffer]).toEqual(['hello', into.buffer]);
  expect(String(into)).toBe('hello\0\0\0\0');
  expect(fs.readFileSync('/d/file', { buffer: (size) => new Uint16Array(size), encoding: 'utf8' })).toBe('hello');
  expect((await calledBack(fs.readFile, '/d/file', { buffer: 1 }))[0]).toBe('thrown');
  expect(await codeOf(volume.readFile('/d/file', { buffer: FOUR }))).toBe('ERR_INVALID_ARG_VALUE');

  const onto = volume.cp('/d', '/other', { recursive: true, force: false, errorOnExist: true });
  expect(await codeOf(onto)).toBe('ERR_FS_CP_EEXIST');

  const [temporary, temporarySync] = [await volume.mkdtempDisposable('/other/'), fs.mkdtempDisposableSync('/other/')];
  for (const { path } of [temporary, temporarySync]) fs.writeFileSync(`${path}/file`, '');
  await temporary[Symbol.asyncDispose]();
  await temporary.remove();
  temporarySync[Symbol.dispose]();
  expect(fs.readdirSync('/other')).toEqual([]);

  const reader = (await volume.open('/d/file')).readableWebStream().getReader({ mode: 'byob' });
  expect((await reader.read(new Uint8Array(3))).value).toEqual(new TextEncoder().encode('hel'));

  fs.utimesSync('/d', 0n, 1_700_000_000_123_456_789n);
  vi.stubGlobal(
    'Temporal',
    globalThis.Temporal ?? {
      Instant: class {
        constructor(public epochNanoseconds) {}
      },
    },
  );
  expect(fs.statSync('/d').mtimeInstant.epochNanoseconds).toBe(1_700_000_000_123_456_789n);
});

it('reads and writes a part of a file in batches', async () => {
  const volume = createMemoryVolume({ '/file': '0123456789' });
  const handle = await volume.open('/file', 'r+');
  const writer = handle.writer({ start: 2, limit: 4 });
  expect([writer.writeSync('a'), writer.writeSync('toolong')]).toEqual([true, false]);
  await writer.writev(['b', 'c']);
  expect([await codeOf(writer.write('de')), await writer.end()]).toEqual(['ERR_OUT_OF_RANGE', 3]);
  expect(await codeOf(writer.write('d'))).toBe('ERR_INVALID_STATE');
  const batches = [...handle.pullSync({ start: 1, limit: 5, chunkSize: 2 })];
  expect(batches.map((batch) => String(Buffer.concat(batch)))).toEqual(['1a', 'bc', '5']);
  const whole = await buffer(Readable.from(handle.pull({ autoClose: true })).flatMap((batch) => batch));
  expect([String(whole), handle.fd]).toEqual(['01abc56789', -1]);
});

it('points to toNodeFs when a promise call gets a callback', async () => {
  const volume = createMemoryVolume({ '/file': 'kept' });
  const handle = await volume.open('/file');
  const callback = vi.fn();
  for (const call of [
    volume.unlink('/file', callback),
    volume.readFile('/file', 'utf8', callback),
    handle.close(callback),
  ]) {
    await expect(call).rejects.toThrow(/toNodeFs/);
  }
  for (const name of ['watch', 'glob']) expect(() => volume[name]('/', callback)).toThrow(/toNodeFs/);
  expect([await volume.readFile('/file', 'utf8'), handle.fd > 0, callback.mock.calls]).toEqual(['kept', true, []]);
});

it('makes no error to learn that a path is missing', () => {
  const fs = toNodeFs(createMemoryVolume({ '/d/file': '' }));
  // Each error of the library passes through this setter.
  const codes = [];
  const prototype = Object.getPrototypeOf(catching(() => fs.statSync('/no')));
  Object.defineProperty(prototype, 'reason', { set: (reason) => codes.push(reason), configurable: true });
  try {
    for (const path of ['/no', '/d/no', '/no/no/no']) {
      expect([fs.existsSync(path), fs.statSync(path, { throwIfNoEntry: false })]).toEqual([false, undefined]);
    }
    expect(codes).toEqual([]);
    catching(() => fs.statSync('/no'));
    expect(codes).not.toEqual([]);
  } finally {
    delete prototype.reason;
  }
});

function catching(work) {
  try {
    return work();
  } catch (error) {
    return error;
  }
}

it('serves callbacks and streams on a mount that cannot block, and names the way out of a Sync call', () =>
  withVolume({}, async (volume) => {
    const fs = toNodeFs(volume);
    await pipeline(['streamed'], fs.createWriteStream('/file'));
    const storage = new AsyncLocalStorage();
    const reading = new Promise((resolve) =>
      storage.run('context', () => fs.readFile('/file', 'utf8', (_, read) => resolve([read, storage.getStore()]))),
    );
    expect(await reading).toEqual(['streamed', 'context']);
    const directory = await volume.opendir('/');
    const calls = [
      ...Object.keys(fs)
        .filter((name) => name.endsWith('Sync') && fs[name])
        .map((name) => fs[name]),
    ];
    calls.push(fs.realpathSync.native, volume.subvolumes.listSync, () => directory.readSync());
    calls.push(
      () => volume.transactionSync(() => {}),
      () => volume.unmountSync(),
    );
    for (const call of calls) expect(() => call('/file')).toThrow(/^ENOTSUP.*`synchronous: true`/);
    await directory.close();
  }));
