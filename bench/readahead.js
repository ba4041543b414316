// The same work with readahead and with `readahead: false`, each on a fresh mount of the same image, whose writes go to an
// overlay. "2 ms" delays every read and write of the image file by a timer; "cached" reads it from the page cache, in
// 41 pairs of rounds, and keeps the median pair. Both ways must give the same result.
import { createHash, randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, mount, OverlayDevice } from '../dist/index.js';
import { createImage, FileDevice } from '../dist/node/index.js';
import { medianPair, report, timed, withScratch } from './support/report.js';

const FILES = 20_000;
const LARGE = 64 << 20;
const CACHED_ROUNDS = 41;

async function makeImage(path) {
  const fs = await createImage(path, { size: '2G' });
  await fs.subvolumes.create('/many');
  const data = randomBytes(LARGE);
  for (let i = 0; i < FILES; i++) await fs.writeFile(`/many/file-${i}`, data.subarray(i, i + (i % 4 ? 2000 : 5000)));
  await fs.writeFile('/large', data);
  await fs.unmount();
}

function delayed(device, milliseconds) {
  const late = (verb) => (bytes, offset) => sleep(milliseconds).then(() => device[verb](bytes, offset));
  return { size: device.size, read: late('read'), write: late('write'), flush: () => device.flush() };
}

/** Each gives the milliseconds of its work, and what that found. */
const WORKLOADS = {
  'subvolume deletion': mounted(
    async (fs) => {
      await fs.subvolumes.delete('/many');
      await fs.subvolumes.sync();
    },
    async (fs) => (await fs.statfs('/')).bfree,
  ),
  async check(device, readahead) {
    let found;
    return [await timed(async () => (found = await check(device, { readahead }))), JSON.stringify(found)];
  },
  'directory listing': mounted(
    (fs) => fs.readdir('/many'),
    (_, names) => names.join(),
  ),
  'reads of 64 KiB in sequence': mounted(
    async (fs) => {
      const handle = await fs.open('/large');
      for (let at = 0; at < LARGE; at += 1 << 16) await handle.read(readBuffer, at, 1 << 16);
      await handle.close();
    },
    () => createHash('sha256').update(readBuffer).digest('hex'),
  ),
};
const readBuffer = Buffer.alloc(LARGE);

function mounted(work, summarize) {
  return async (device, readahead) => {
    readBuffer.fill(0);
    const fs = await mount(device, { readahead });
    let result;
    const time = await timed(async () => (result = await work(fs)));
    const found = await summarize(fs, result);
    await fs.unmount();
    return [time, found];
  };
}

async function compare(workload, makeDevice, rounds) {
  const results = new Set();
  const times = await medianPair(rounds, async (readahead) => {
    const [time, found] = await workload(makeDevice(), readahead);
    results.add(found);
    return time;
  });
  if (results.size > 1) throw new Error('readahead changed the result');
  return { ...times, peer: 'no readahead' };
}

await withScratch(async (scratch) => {
  const path = join(scratch, 'disk.img');
  await makeImage(path);
  const file = await FileDevice.open(path, { readOnly: true });
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    const cached = await compare(workload, () => new OverlayDevice(file), CACHED_ROUNDS);
    report(`${name}, cached`, { ...cached, atMost: 1.05 });
    const slow = await compare(workload, () => delayed(new OverlayDevice(file), 2), 1);
    report(`${name}, 2 ms`, { ...slow, atMost: name === 'subvolume deletion' ? 0.25 : undefined });
  }
  await file.close();
});
