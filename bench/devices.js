// FileDevice beside plain node:fs calls on the same file system. The contenders take turns, and each time is the best of
// several rounds.
import { randomBytes } from 'node:crypto';
import { readSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { FileDevice } from '../dist/node/file-device.js';
import { best, report, timed, withScratch } from './support/report.js';

const ROUNDS = 3;
const SIZE = 512 << 20;
const READS = 20_000;
const chunk = randomBytes(1 << 20);
const block = Buffer.alloc(16_384);

async function compare(workload, contenders, prepare) {
  const { ours, ...peers } = await best(ROUNDS, async () => {
    const times = {};
    for (const [name, work] of Object.entries(contenders)) {
      prepare?.();
      times[name] = await timed(work);
    }
    return times;
  });
  for (const [peer, theirs] of Object.entries(peers)) report(`FileDevice, ${workload}`, { ours, theirs, peer });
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

await withScratch(async (scratch) => {
  const path = join(scratch, 'disk.img');
  await compareWrites(path);
  await compareReads(path);
});
