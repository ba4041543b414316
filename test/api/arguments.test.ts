// Odd and wrong arguments, given to node:fs/promises on the host and to us.
import * as host from 'node:fs/promises';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { AbortError, BtrfsError, check, MemoryDevice } from 'btrfs-ts';
import { tempDir } from '../support/judges.js';
import { withFile } from '../support/file-tree.js';
import { isLaterNode } from '../support/host-node.js';
import { codeOf } from '../support/outcomes.js';
import { newVolume, withVolume } from '../support/volume.js';
import { Subject } from './differential/subject.js';

const aborted = { signal: AbortSignal.abort() };
const written = (data, options) => async (fs, file) =>
  fs.writeFile(file, data(), options).then(() => fs.readFile(file));
const opened = (flags, work) => (fs, file) =>
  withFile(fs, file, flags, async (handle) => [await work(handle), await fs.readFile(file)]);
const ENCODINGS = [
  'utf8',
  'UTF-8',
  'utf16le',
  'ucs2',
  'latin1',
  'binary',
  'ascii',
  'base64',
  'base64url',
  'hex',
  'klingon',
];

/** Each takes the file system, the path of a file that holds some text, and that of its directory. */
const CASES = [
  ...[
    'access',
    'chmod',
    'cp',
    'link',
    'lstat',
    'mkdir',
    'mkdtemp',
    'open',
    'opendir',
    'readdir',
    'readFile',
    'realpath',
    'rename',
    'rm',
    'statfs',
    'symlink',
    'truncate',
    'utimes',
    'writeFile',
  ].map((name) => (fs) => fs[name]()),
  ...ENCODINGS.flatMap((encoding) => [
    (fs, file) => fs.readFile(file, encoding),
    (fs, file, top) => fs.readdir(top, { encoding }),
    written(() => '6162 é€', encoding),
  ]),
  (fs, file) => fs.stat(`${file}\0`),
  (fs) => fs.stat(''),
  (fs) => fs.stat(3),
  (fs) => fs.stat(new URL('https://example.com/')),
  (fs, file) => fs.readFile(pathToFileURL(file)),
  (fs, file) => fs.readFile(Buffer.from(file), null),
  (fs, file) => fs.readFile(file, 7),
  (fs, file) => fs.readFile(file, aborted),
  (fs, file) => fs.readFile(file, { signal: 'stop' }),
  (fs, file) => fs.readFile(`${file}2`, { flag: 'a+' }),
  (fs, file) => fs.readFile(file, { flag: 'a' }),
  (fs, file) => fs.open(file, 'q'),
  (fs, file) => fs.open(file, 'w', 'rw'),
  (fs, file) => fs.open(file, fs.constants.O_DIRECTORY),
  (fs, file) => fs.symlink('file', `${file}2`).then(() => fs.open(`${file}2`, fs.constants.O_NOFOLLOW)),
  // Node 20 has a code of its own for this.
  (fs, file) =>
    codeOf(fs.symlink('file', `${file}2`, 'other')).then((code) =>
      fs === host ? code.replace('ERR_FS_INVALID_SYMLINK_TYPE', 'ERR_INVALID_ARG_VALUE') : code,
    ),
  (fs, file) => fs.symlink('file', `${file}2`).then(() => fs.readlink(`${file}2`, 'buffer')),
  (fs, file) => fs.access(file, 8),
  (fs, file) => fs.chmod(file, '640').then(() => fs.stat(file)),
  (fs, file) => fs.chmod(file, -1),
  (fs, file) => fs.chown(file, 'root', 0),
  (fs, file) =>
    fs
      .utimes(file, '12.5', 1.0001)
      .then(() => fs.stat(file))
      .then(({ atimeMs, mtime }) => [atimeMs, +mtime]),
  (fs, file) => fs.utimes(file, NaN, 0),
  (fs, file) => fs.truncate(file, -5).then(() => fs.readFile(file)),
  (fs, file) => fs.truncate(file, 1.5),
  (fs, file) => fs.copyFile(file, `${file}2`, 8),
  (fs, file) => fs.copyFile(file, file).then(() => fs.readFile(file)),
  (fs, file) =>
    fs
      .mkdir(`${file}2`, '700')
      .then(() => fs.stat(`${file}2`))
      .then(({ mode }) => mode),
  (fs, file) => fs.mkdir(file, { recursive: 1 }),
  (fs, file) => fs.mkdtemp(file).then(async (path) => [path.length - file.length, (await fs.stat(path)).mode]),
  (fs, file) => fs.mkdtemp(`${file}/x`),
  (fs, file) => fs.rm(file, { force: 1 }),
  (fs, file, top) => fs.rm(top),
  (fs, file, top) => fs.cp(top, `${top}/inner`, { recursive: true }),
  (fs, file, top) => fs.opendir(top).then((directory) => directory.close().then(() => directory.read())),
  (fs, file, top) =>
    fs
      .mkdir(`${top}/d/e`, { recursive: true })
      .then(() => fs.symlink('d', `${top}/l`))
      .then(() => fs.readdir(top, { recursive: true }))
      .then((names) => (isLaterNode ? names : names.sort())),
  async (fs, file, top) => {
    await fs.mkdir(`${top}/d`);
    await fs.symlink('../file', `${top}/d/link`);
    await fs.writeFile(`${top}/d/skipped`, '');
    await fs.utimes(file, 5, 6);
    await fs.cp(`${top}/d`, `${top}/new/links`, { recursive: true, filter: async (path) => !path.endsWith('skipped') });
    await fs.cp(`${top}/d`, `${top}/files`, { recursive: true, dereference: true, preserveTimestamps: true });
    return [
      await fs.readdir(`${top}/new/links`),
      await fs.readlink(`${top}/new/links/link`),
      (await fs.lstat(`${top}/files/link`)).mtimeMs,
    ];
  },
  written(() => 5),
  written(() => null),
  written(() => new ArrayBuffer(2)),
  written(() => new Uint16Array([1, 2, 3]).subarray(1)),
  written(() => new DataView(new ArrayBuffer(3))),
  written(() => ['a', Buffer.from('b')]),
  written(() => ['a', 5]),
  written(() => Readable.from(['x'.repeat(9000), 'y'])),
  written(() => new Blob(['web']).stream()),
  written(() => 'x', aborted),
  ...['readFile', 'writeFile'].map((name) => (fs, file) => {
    const controller = new AbortController();
    const call = fs[name](file, ...(name === 'writeFile' ? ['x'] : []), { signal: controller.signal });
    controller.abort();
    return call;
  }),
  written(() => 'x', { flush: 'yes' }),
  written(() => 'x', { flag: 'as', flush: true }),
  opened('r', (handle) => handle.read().then(({ bytesRead, buffer }) => [bytesRead, buffer.length])),
  opened('r', (handle) => handle.read({ buffer: Buffer.alloc(8), offset: 2, length: 3, position: 1 })),
  opened('r', (handle) => handle.read(new Uint16Array(4), { position: -1 })),
  opened('r', (handle) => handle.read(Buffer.alloc(4), 2, 3)),
  opened('r', (handle) => handle.read(Buffer.alloc(4), -1)),
  opened('r', (handle) => handle.read(Buffer.alloc(0), 0, 1)),
  opened('r', (handle) => handle.read('text')),
  opened('r', (handle) => handle.readv('text')),
  opened('r', (handle) => handle.read(Buffer.alloc(2)).then(() => handle.readFile('latin1'))),
  opened('r', (handle) => handle.close().then(() => Promise.all([handle.fd, handle.close(), codeOf(handle.stat())]))),
  opened('r+', (handle) => handle.write('6162', 2, 'hex')),
  opened('r+', (handle) => handle.write('é').then(() => handle.writeFile('!'))),
  opened('r+', (handle) => handle.write(Buffer.from('abcdef'), { offset: 1, length: 2, position: 20 })),
  opened('r+', (handle) => handle.write(Buffer.from('abc'), 4)),
  opened('r+', (handle) => handle.write(5)),
  opened('r+', (handle) => handle.writev([])),
  opened('r+', (handle) => handle.truncate()),
  opened('r+', (handle) =>
    handle
      .chmod(0o600)
      .then(() => handle.utimes(1, 2))
      .then(() => handle.datasync())
      .then(() => handle.stat())
      .then(({ mode, mtimeMs }) => [mode, mtimeMs]),
  ),
  opened('a', (handle) => handle.write('end', 0).then(() => handle.appendFile('!'))),
  (fs, file) => withFile(fs, file, 'r+', (handle) => fs.writeFile(handle, 'ab').then(() => fs.readFile(handle))),
];

it.skipIf(process.platform !== 'linux')('takes and refuses arguments as node:fs does', () =>
  withVolume({ options: { uid: process.getuid(), gid: process.getgid(), umask: process.umask() } }, async (fs) => {
    const scratch = tempDir();
    for (const [index, call] of CASES.entries()) {
      const outcomeOn = async (files, top) => {
        await files.mkdir(top);
        await files.writeFile(`${top}/file`, 'some téxt');
        return new Subject(files, top, ['code']).outcome(() => call(files, `${top}/file`, top));
      };
      expect
        .soft(await outcomeOn(fs, `/case${index}`), `${index}: ${call}`)
        .toEqual(await outcomeOn(host, `${scratch}/case${index}`));
    }
  }),
);

it('fails with a BtrfsError that names the call, and needs no `this`', () =>
  withVolume({}, async ({ rename, readFile }) => {
    const error = await rename('/a', '/b').catch((thrown) => thrown);
    expect(error).toBeInstanceOf(BtrfsError);
    expect(error.message).toBe("ENOENT: no such file or directory, rename '/a' -> '/b'");
    await expect(readFile('/a', aborted)).rejects.toBeInstanceOf(AbortError);
  }));

it('stops a streamed write at its signal, and lets the source use the file system', () =>
  withVolume({}, async (fs) => {
    const controller = new AbortController();
    async function* source() {
      yield 'kept';
      await fs.writeFile('/other', '');
      controller.abort('enough');
      yield 'dropped';
    }
    await expect(fs.writeFile('/file', source(), { signal: controller.signal })).rejects.toMatchObject({
      name: 'AbortError',
      cause: 'enough',
    });
    expect(await fs.readFile('/file', 'utf8')).toBe('kept');
  }));

it('refuses sizes past its limits', () =>
  withVolume({}, (fs) =>
    withFile(fs, '/file', 'w', async (handle) => {
      await handle.truncate(2 ** 31);
      const calls = [
        fs.readFile('/file'),
        handle.truncate(2 ** 53 - 1),
        handle.write('x', 2 ** 53 - 1),
        handle.write('x', 2n ** 60n),
        handle.allocate(0, 0),
      ];
      expect(await Promise.all(calls.map(codeOf))).toEqual([
        'ERR_FS_FILE_TOO_LARGE',
        'EFBIG',
        'EFBIG',
        'ERR_OUT_OF_RANGE',
        'EINVAL',
      ]);
    }),
  ));

it('refuses every change on a read-only mount, and every call after the unmount', async () => {
  let unmounted;
  await withVolume({}, async (fs) => {
    await fs.writeFile('/file', 'x');
    const [handle, directory] = [await fs.open('/file', 'r+'), await fs.opendir('/')];
    await fs.remount({ readOnly: true });
    const changes = [
      fs.mkdir('/d'),
      fs.open('/file', 'r+'),
      fs.access('/file', fs.constants.W_OK),
      fs.rm('/file'),
      fs.begin(),
      handle.write('y'),
    ];
    expect(await Promise.all(changes.map(codeOf))).toEqual(changes.map(() => 'EROFS'));
    expect(await handle.readFile('utf8')).toBe('x');
    unmounted = () => [
      fs.stat('/'),
      fs.mkdir('/d'),
      fs.statfs('/'),
      fs.watch('/').next(),
      handle.stat(),
      directory.read(),
    ];
  });
  expect(new Set(await Promise.all(unmounted().map(codeOf)))).toEqual(new Set(['EBADF']));
});

it('checks the options of every job, and reads a profile in any case', () =>
  withVolume({}, async (fs, device) => {
    const jobs = [
      fs.scrub.bind(fs),
      fs.subvolumes.sync,
      (job) => check(device, job),
      (job) => fs.devices.replace(1, new MemoryDevice('256M'), job),
    ];
    for (const job of jobs) {
      for (const wrong of [{ onProgress: 1 }, { signal: 1 }, null]) expect(await codeOf(job(wrong))).toBe('EINVAL');
    }
    expect(await codeOf(fs.balance({ data: { convert: 'DUP' }, dryRun: true }))).toBe('ok');
  }));

it('refuses to copy a device node, and leaves the target', () =>
  withVolume({}, async (fs) => {
    await fs.mknod('/null', 0o20666, { major: 1, minor: 3 });
    await fs.writeFile('/kept', 'kept');
    expect([await codeOf(fs.cp('/null', '/kept')), await fs.readFile('/kept', 'utf8')]).toEqual(['ENXIO', 'kept']);
  }));

it('loses no option of remounts side by side, and can be disposed of while it unmounts', async () => {
  const { fs } = await newVolume({ options: { readOnly: true } });
  await Promise.all([fs.remount({ readOnly: false, uid: 7 }), fs.remount({ gid: 8 })]);
  await fs.writeFile('/file', '');
  expect(await fs.stat('/file')).toMatchObject({ uid: 7, gid: 8 });
  await Promise.all([fs.unmount(), fs[Symbol.asyncDispose]()]);
});
