import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { OverlayDevice } from 'btrfs-ts';
import { mountSync, toNodeFs } from 'btrfs-ts/fs';
import { createImage, createImageSync, FileDevice, openImage, openImageSync } from 'btrfs-ts/node';
import { expect, it } from 'vitest';
import { exampleOf } from '../support/examples.js';
import { btrfsCheck, itWithProgs, tempPath } from '../support/judges.js';

const onLinux = it.runIf(process.platform === 'linux');
const withCode = (code, words = /./) => expect.objectContaining({ code, message: expect.stringMatching(words) });
const node = (script, path) =>
  execFileSync(process.execPath, ['--input-type=module', '-e', script, path], { encoding: 'utf8' }).trim();

/** What each way of opening gives in another process, while this one's event loop stands still. */
const openElsewhere = (path, prelude = '') =>
  node(
    `import fs from 'node:fs'; import module from 'node:module'; import net from 'node:net';
     import { openImage, openImageSync } from 'btrfs-ts/node'; ${prelude}
     for (const open of [openImageSync, openImage]) {
       try { const volume = await open(process.argv[1]); console.log(volume.warnings.join() || 'open'); await volume.unmount(); }
       catch (error) { console.log(error.code); }
     }`,
    path,
  ).split('\n');

function isOpenHere(path) {
  const links = readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`);
  return links.some((link) => existsSync(link) && readlinkSync(link) === path);
}

itWithProgs("runs the docs' example", async () => {
  const path = tempPath();
  const example = exampleOf('docs/devices.md', 'createImageSync(').replaceAll("'disk.img'", 'process.argv[1]');
  expect(node(example, path)).toBe('no event loop needed');
  await btrfsCheck(path);
});

onLinux('holds the lock as it returns, and frees it and the file as unmountSync returns', () => {
  const path = tempPath();
  const volume = createImageSync(path, { size: '16M' });
  expect([volume.warnings, isOpenHere(path)]).toEqual([[], true]);
  expect(() => openImageSync(path)).toThrow(withCode('EBUSY'));
  expect(() => createImageSync(path, { size: '16M', force: true })).toThrow(withCode('EBUSY'));
  expect(openElsewhere(path)).toEqual(['EBUSY', 'EBUSY']);
  openImageSync(path, { readOnly: true }).unmountSync();
  volume.unmountSync();
  expect(isOpenHere(path)).toBe(false);
  expect(openElsewhere(path)).toEqual(['open', 'open']);
  openImageSync(path).unmountSync();
});

onLinux('tells a name that is taken from a socket that is forbidden, and warns of the latter', () => {
  const path = tempPath();
  const volume = createImageSync(path, { size: '16M' });
  const hideTable = `const { readFileSync } = fs; module.syncBuiltinESMExports(
    fs.readFileSync = (name, ...rest) => readFileSync(name === '/proc/net/unix' ? '/dev/null' : name, ...rest));`;
  const forbid = `net.Server.prototype.listen = function () {
    process.nextTick(() => this.emit('error', Object.assign(new Error(), { code: 'EPERM' }))) };`;
  expect([openElsewhere(path, hideTable)[0], openElsewhere(path, forbid)[0]]).toEqual(['EBUSY', 'EBUSY']);
  volume.unmountSync();
  expect(openElsewhere(path, forbid)[0]).toMatch(/cannot be taken, .* is not kept out/);
});

it('mixes with the promise forms', async () => {
  const paths = [tempPath(), tempPath()];
  const first = await createImage(paths, { size: '64M', synchronous: true });
  toNodeFs(first).writeFileSync('/a', 'text');
  first.unmountSync();
  await openImageSync(paths).unmount();
  const second = await openImage(paths, { synchronous: true });
  expect(toNodeFs(second).readFileSync('/a', 'utf8')).toBe('text');
  second.unmountSync();
  createImageSync(paths, { size: '64M', force: true }).unmountSync();
});

it('leaves no new file, no lock and no change after a failure', () => {
  const [fresh, old] = [tempPath(), tempPath()];
  writeFileSync(old, 'not a volume');
  expect(() => createImageSync([fresh, old], { size: '64M' })).toThrow(withCode('EEXIST'));
  expect(() => createImageSync(fresh, { size: '64M', synchronous: false })).toThrow(withCode('EINVAL'));
  expect(() => openImageSync(fresh)).toThrow(withCode('ENOENT'));
  expect(() => openImageSync(old)).toThrow(withCode('EINVAL'));
  expect(readFileSync(old, 'utf8')).toBe('not a volume');
  createImageSync(old, { size: '16M', force: true }).unmountSync();
});

it.each(['nbd+unix:///disk?socket=none', 'http://127.0.0.1:0/disk'])('points from %s to serve', async (url) => {
  const refusal = withCode('ENOTSUP', /serve and connect/);
  expect(() => openImageSync(url)).toThrow(refusal);
  expect(() => createImageSync(url)).toThrow(refusal);
  await expect(openImage(url, { synchronous: true })).rejects.toEqual(refusal);
});

it('mounts an overlay of files, with its changes in memory or in a file', async () => {
  const path = tempPath();
  createImageSync(path, { size: '16M' }).unmountSync();
  const before = readFileSync(path);
  const [base, scratch] = [await FileDevice.open(path, { readOnly: true }), await FileDevice.create(tempPath(), '16M')];
  for (const overlay of [new OverlayDevice(base), new OverlayDevice(base, scratch)]) {
    const first = mountSync(overlay);
    toNodeFs(first).writeFileSync('/a', 'only here', { flag: 'wx' });
    first.unmountSync();
    const second = mountSync(overlay);
    expect(toNodeFs(second).readFileSync('/a', 'utf8')).toBe('only here');
    second.unmountSync();
  }
  await Promise.all([base.close(), scratch.close()]);
  expect(readFileSync(path).equals(before)).toBe(true);
});
