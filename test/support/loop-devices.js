import { closeSync, openSync, readFileSync, readSync, realpathSync } from 'node:fs';
import { createServer } from 'node:net';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, run } from './commands.js';

const FSID_OFFSET = 0x10020;
const PATIENCE = 100_000;

async function waitUntil(what, condition) {
  for (const deadline = Date.now() + PATIENCE; !(await condition()); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
  }
}

function readFsid(path) {
  const fsid = Buffer.alloc(16);
  const fd = openSync(path, 'r');
  try {
    readSync(fd, fsid, 0, fsid.length, FSID_OFFSET);
  } finally {
    closeSync(fd);
  }
  return fsid.toString('hex');
}

/** Linux and btrfs-progs take all attached devices with one UUID for one volume, so copies wait their turn. */
async function lockFsid(fsid) {
  const server = createServer().unref();
  const claim = (resolve, reject) => {
    server.removeAllListeners();
    server.once('error', (error) => (error.code === 'EADDRINUSE' ? resolve(false) : reject(error)));
    server.listen(`\0btrfs-ts-test-${fsid}`, () => resolve(true));
  };
  await waitUntil(`another copy of volume ${fsid} to be detached`, () => new Promise(claim));
  return () => new Promise((resolve) => server.close(resolve));
}

function backingFile(loop) {
  try {
    return readFileSync(`/sys/block/${basename(loop)}/loop/backing_file`, 'utf8').slice(0, -1);
  } catch {
    return undefined;
  }
}

async function detach(loop, path) {
  // The kernel remembers a scanned device by its name, which the next image will get.
  await attempt('btrfs', ['device', 'scan', '--forget', loop]);
  await run('losetup', ['--detach', loop]);
  // Detaching is put off while another process is probing the device.
  await waitUntil(`${loop} to be detached`, () => backingFile(loop) !== path);
}

/** Attaches each image file to a loop device for as long as `work` runs. */
export async function withLoopDevices(paths, work) {
  const files = paths.map((path) => realpathSync(path));
  const fsid = readFsid(files[0]);
  const unlock = /^0+$/.test(fsid) ? undefined : await lockFsid(fsid);
  const loops = [];
  try {
    for (const file of files) loops.push((await run('losetup', ['--find', '--show', file])).trim());
    return await work(loops);
  } finally {
    await Promise.all(loops.map((loop, i) => detach(loop, files[i]))).finally(unlock);
  }
}
