import { OpfsDevice } from 'btrfs-ts/browser';
import { connect, createMemoryVolume, mkfsSync, mountSync, serve, toNodeFs } from 'btrfs-ts/fs';
import { conform } from './conform.js';

async function blockOnOpfs() {
  const device = await OpfsDevice.create('blocking.img', '64M');
  mkfsSync(device);
  const first = mountSync(device, { compress: 'zstd' });
  toNodeFs(first).writeFileSync('/notes.txt', 'first');
  toNodeFs(first).copyFileSync('/notes.txt', '/copy.txt');
  toNodeFs(first).writeFileSync('/notes.txt', 'second');
  first.unmountSync();
  const second = mountSync(device);
  const found = ['/notes.txt', '/copy.txt'].map((path) => toNodeFs(second).readFileSync(path, 'utf8'));
  second.unmountSync();
  await device.close();
  try {
    device.readSync(new Uint8Array(512), 0);
  } catch ({ code }) {
    found.push(code);
  }
  return found;
}

/** Leaves a file open. */
async function borrow(port) {
  const fs = await connect(port);
  await fs.promises.open('/held', 'w');
  try {
    fs.writeFileSync('/big', 'ab'.repeat(1 << 20));
    return fs.readFileSync('/big', 'utf8') === 'ab'.repeat(1 << 20) && fs.statSync('/big').isFile();
  } catch ({ code }) {
    return code;
  }
}

async function lend(port) {
  serve(createMemoryVolume({ '/a': 'text' }), port);
}

const functions = { conform, blockOnOpfs, borrow, lend };
self.onmessage = async ({ data: [name, ...args] }) => self.postMessage(await functions[name](...args).catch(String));
