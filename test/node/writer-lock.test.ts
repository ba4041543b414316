import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { linkSync, readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { createImage } from 'btrfs-ts/node';
import { expect, it, onTestFinished } from 'vitest';
import { FileDevice } from '../../src/node/file-device.js';
import { itWithLinux, mkfsBtrfs, run, tempImage, tempPath, withLinuxMount } from '../support/judges.js';

const onLinux = it.runIf(process.platform === 'linux');
const openAndClose = async (path, options) => (await FileDevice.open(path, options)).close();
const writerArguments = (path, then) => [
  '--input-type=module',
  '-e',
  `import { FileDevice } from './dist/node/file-device.js';
   globalThis.device = await FileDevice.open(process.argv[1]); console.log('open'); ${then}`,
  path,
];

const inChild = (script, path) =>
  run(process.execPath, [
    '--input-type=module',
    '-e',
    `import fs from 'node:fs'; import module from 'node:module'; import net from 'node:net';
     import { FileDevice, openImage } from 'btrfs-ts/node'; const path = process.argv[1]; ${script}`,
    path,
  ]);

it('admits one writer under any name, beside any readers', async () => {
  const path = tempImage('1M');
  linkSync(path, `${path}.link`);
  const outcomes = await Promise.allSettled([path, path, `${path}.link`].map((name) => FileDevice.open(name)));
  expect(outcomes.map(({ reason }) => reason?.code).sort()).toEqual(['EBUSY', 'EBUSY', undefined]);
  await expect(FileDevice.create(path, 512, { force: true })).rejects.toThrow(/EBUSY.*already open for writing/);
  expect(statSync(path).size).toBe(1 << 20);
  await openAndClose(path, { readOnly: true });
  await outcomes.find(({ value }) => value).value.close();
  await openAndClose(path);
});

onLinux('refuses while another process writes, and not after that is killed', async () => {
  const path = tempImage('1M');
  const child = spawn(process.execPath, writerArguments(path, 'setInterval(() => {}, 1000)'));
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child.stdout, 'data');
  await expect(FileDevice.open(path)).rejects.toMatchObject({ code: 'EBUSY', path });
  child.kill('SIGKILL');
  await once(child, 'exit');
  await openAndClose(path);
});

onLinux('takes a name that every version of Node binds alike: 108 bytes, and no NUL after the first', async () => {
  const device = await FileDevice.open(tempImage('1M'));
  onTestFinished(() => device.close());
  const { dev, ino } = statSync(device.path, { bigint: true });
  const names = readFileSync('/proc/net/unix', 'latin1').match(new RegExp(`@btrfs-ts-file-${dev}-${ino}\\b.*`, 'g'));
  expect(names).toEqual([expect.stringMatching(/^@[^@]{107}$/)]);
});

onLinux('names in the warnings of a mount a lock that it cannot take, and still looks for other writers', async () => {
  const path = tempPath();
  const first = await createImage(path, { size: '16M' });
  expect(first.warnings).toEqual([]);
  const sandboxed = () =>
    inChild(
      `net.Server.prototype.listen = function () { this.emit('error', Object.assign(new Error(), { code: 'EPERM' })) };
       console.log(await openImage(path).then((fs) => fs.warnings.join(), (error) => error.code));`,
      path,
    );
  expect(await sandboxed()).toBe('EBUSY\n');
  await first.unmount();
  expect(await sandboxed()).toMatch(
    `the lock on '${path}' cannot be taken, as listening on a local socket fails with EPERM`,
  );
});

// These show only what is asked of the system: neither has run on the system itself.
onLinux('listens on a named pipe on Windows', async () => {
  const path = tempImage('1M');
  const script = `Object.defineProperty(process, 'platform', { value: 'win32' });
    const { listen } = net.Server.prototype;
    net.Server.prototype.listen = function (options, done) { console.log(options.path); listen.call(this, options, done) };
    process.chdir(${JSON.stringify(dirname(path))});
    await FileDevice.open(path).then(() => process.exit(), (error) => console.log(error.code));`;
  const { dev, ino } = statSync(path, { bigint: true });
  const pipe = `\\\\.\\pipe\\btrfs-ts-file-${dev}-${ino}\n`;
  // Here the name is a socket file, which stays after the first process.
  expect([await inChild(script, path), await inChild(script, path)]).toEqual([pipe, `${pipe}EBUSY\n`]);
});

onLinux.each([
  ['darwin', undefined, /^lock\n\n$/],
  ['darwin', 'EAGAIN', /^lock\nEBUSY/],
  ['darwin', 'ENOTSUP', /^lock\nplain\n.*cannot be taken, as its file system has no locks/],
  ['aix', undefined, /^plain\n.*cannot be taken, as btrfs-ts has no lock for aix/],
])('locks on %s, where O_EXLOCK gives %s', async (platform, code, expected) => {
  const path = tempPath();
  await (await createImage(path, { size: '16M' })).unmount();
  const script = `Object.defineProperty(process, 'platform', { value: '${platform}' });
    const { open } = fs;
    const code = ${JSON.stringify(code)};
    fs.open = (file, flags, done) => {
      console.log(flags & 0x20 && flags & fs.constants.O_NONBLOCK ? 'lock' : 'plain');
      if (code && flags & 0x20) done(Object.assign(new Error(), { code }));
      else open(file, flags & ~0x20, done);
    };
    module.syncBuiltinESMExports();
    console.log(await openImage(path).then((fs) => fs.warnings.join(), (error) => error.code));`;
  expect(await inChild(script, path)).toMatch(expected);
});

it('keeps no process alive', async () => {
  expect(await run(process.execPath, writerArguments(tempImage('1M'), ''), { timeout: 20_000 })).toBe('open\n');
});

itWithLinux('refuses an image and a device that Linux has mounted', async () => {
  const path = await mkfsBtrfs(tempImage('16M'), ['--mixed']);
  await withLinuxMount(path, '', async (_, [loop]) => {
    await expect(FileDevice.open(path)).rejects.toThrow(`EBUSY: Linux has the image on ${loop}`);
    await expect(FileDevice.open(loop)).rejects.toThrow('EBUSY: the device is mounted');
    await openAndClose(path, { readOnly: true });
  });
  await openAndClose(path);
});
