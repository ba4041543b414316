// FileDevice beside plain node:fs calls on the same file system. Each time is the best of several rounds.
import { randomBytes } from 'node:crypto';
import { readSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { FileDevice } from '../dist/node/file-device.js';
import { makeScratch } from '../test/support/images.js';

const ROUNDS = 3;
const SIZE = 512 << 20;
const READS = 20_000;
const chunk = randomBytes(1 << 20);
const block = Buffer.alloc(16_384);

/** Runs the contenders in turn, and prints the first one's time as a ratio to each of the others'. */
async function compare(title, contenders, prepare) {
  const best = {};
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, work] of Object.entries(contenders)) {
      prepare?.();
      const start = performance.now();
      await work();
      best[name] = Math.min(best[name] ?? Infinity, performance.now() - start);
    }
  }
  const [[, ours], ...peers] = Object.entries(best);
  for (const [name, time] of peers) {
    console.log(`${title}: ${(ours / time).toFixed(2)} of ${name} (${ours.toFixed(0)} ms, ${time.toFixed(0)} ms)`);
  }
}

async function compareWrites(path) {
  async function ours() {
    const device = await FileDevice.create(path, SIZE);
    for (let at = 0; at < SIZE; at += chunk.length) await device.write(chunk, at);
    await device.flush();
    await device.close();
  }
  async function promises() {
    const handle = await open(path, 'w');
    await handle.truncate(SIZE);
    for (let at = 0; at < SIZE; at += chunk.length) await handle.write(chunk, 0, chunk.length, at);
    await handle.datasync();
    await handle.close();
  }
  await compare('write 512 MiB and flush', { ours, 'node:fs/promises': promises }, () => rmSync(path, { force: true }));
}

async function compareReads(path) {
  const [device, handle] = [await FileDevice.open(path, { readOnly: true }), await open(path)];
  const repeat = (read) => async () => {
    block.fill(0);
    for (let i = 0; i < READS; i++) await read((i % 1000) * block.length);
    if (!chunk.includes(block)) throw new Error('a read gave wrong bytes');
  };
  await compare('cached reads of 16 KiB', {
    ours: repeat((at) => device.read(block, at)),
    'node:fs/promises': repeat((at) => handle.read(block, 0, block.length, at)),
    readSync: repeat((at) => readSync(handle.fd, block, 0, block.length, at)),
  });
  await Promise.all([device.close(), handle.close()]);
}

const scratch = makeScratch();
try {
  const path = join(scratch.path, 'disk.img');
  await compareWrites(path);
  await compareReads(path);
} finally {
  scratch.remove();
}
