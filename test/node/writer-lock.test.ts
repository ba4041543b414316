import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { linkSync, readFileSync, statSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { FileDevice } from '../../src/node/file-device.js';
import { itWithLinux, mkfsBtrfs, run, tempImage, withLinuxMount } from '../support/judges.js';

const onLinux = it.runIf(process.platform === 'linux');
const openAndClose = async (path, options) => (await FileDevice.open(path, options)).close();
const writerArguments = (path, then) => [
  '--input-type=module',
  '-e',
  `import { FileDevice } from './dist/node/file-device.js';
   globalThis.device = await FileDevice.open(process.argv[1]); console.log('open'); ${then}`,
  path,
];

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
