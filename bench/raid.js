// Scrub and a raid5 write (with its sync) beside Linux on loop devices, over image files in the host's page cache, so
// that the processor is what is measured. Then reads from two mirrors beside reads from one, on devices that serve one
// request at a time, in 2 ms plus 10 ms for each MiB. Each time is the best of several rounds.
import { randomBytes } from 'node:crypto';
import * as host from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryDevice, mkfs, mount } from '../dist/index.js';
import { createImage, openImage } from '../dist/node/index.js';
import { btrfs, mkfsBtrfs } from '../test/support/btrfs-progs.js';
import { makeSparseFile } from '../test/support/images.js';
import { withLinuxMount } from '../test/support/linux.js';
import { best, linuxCanMount, report, timed, withScratch } from './support/report.js';

const MiB = 1 << 20;
const ROUNDS = 2;
const PIECE = randomBytes(8 * MiB);

const imagePaths = (scratch, count) => Array.from({ length: count }, (_, i) => join(scratch, `${i}.img`));

/** `fs` is ours, or node:fs/promises. */
async function writeLarge(fs, path, size) {
  const file = await fs.open(path, 'w');
  for (let at = 0; at < size; at += PIECE.length) await file.write(PIECE, 0, PIECE.length, at);
  await file.sync();
  await file.close();
}

async function requireLarge(fs, path, size) {
  const [file, buffer] = [await fs.open(path), Buffer.alloc(MiB)];
  for (let at = 0; at < size; at += MiB) {
    await file.read(buffer.fill(0), 0, MiB, at);
    if (!buffer.equals(PIECE.subarray(at % PIECE.length).subarray(0, MiB))) throw new Error(`wrong bytes at ${at}`);
  }
  await file.close();
}

async function compareScrubs(data, count, size, atMost) {
  await withScratch(async (scratch) => {
    const paths = imagePaths(scratch, count);
    const made = await createImage(paths, { size: '4G', data });
    await writeLarge(made, '/large', size);
    await made.unmount();
    let [ourBytes, theirBytes] = [0, 0];
    const ours = await best(ROUNDS + 1, async () => {
      const fs = await openImage(paths);
      const time = await timed(async () => {
        const { bytes, corrected, uncorrectable } = await fs.scrub();
        if (corrected + uncorrectable > 0) throw new Error('our scrub found errors');
        ourBytes = bytes;
      });
      await fs.unmount();
      return time;
    });
    const scrub = async (directory) => {
      const output = await btrfs('scrub', 'start', '-B', '-R', directory);
      if (/_errors: [1-9]/.test(output)) throw new Error(`Linux's scrub found errors: ${output}`);
      theirBytes = Number(/data_bytes_scrubbed: (\d+)/.exec(output)[1]);
    };
    const theirs = await withLinuxMount(paths, '', (directory) =>
      best(ROUNDS + 1, () => timed(() => scrub(directory))),
    );
    if (Math.abs(ourBytes / theirBytes - 1) > 0.01) throw new Error(`scrubbed ${ourBytes} and ${theirBytes} bytes`);
    report(`scrub, ${size / 1024 / MiB} GiB of ${data}`, { ours, theirs, atMost });
  });
}

async function compareWrites(data, count, size, atMost) {
  const round = async () => ({
    ours: await withScratch(async (scratch) => {
      const fs = await createImage(imagePaths(scratch, count), { size: '2G', data, metadata: 'raid1' });
      const time = await timed(() => writeLarge(fs, '/large', size));
      await fs.unmount();
      const degraded = await openImage(imagePaths(scratch, count).slice(1), { degraded: true, readOnly: true });
      await requireLarge(degraded, '/large', size);
      await degraded.unmount();
      return time;
    }),
    theirs: await withScratch(async (scratch) => {
      const paths = imagePaths(scratch, count).map((path) => makeSparseFile(path, '2G'));
      await mkfsBtrfs(paths, ['-d', data, '-m', 'raid1']);
      return withLinuxMount(paths, '', (directory) => timed(() => writeLarge(host, join(directory, 'large'), size)));
    }),
  });
  report(`${data} sequential write, ${size / MiB} MiB on ${count} devices`, { ...(await best(ROUNDS, round)), atMost });
}

function slowly(device) {
  let busyUntil = 0;
  const read = async (into, offset) => {
    busyUntil = Math.max(busyUntil, performance.now()) + 2 + (10 * into.length) / MiB;
    await sleep(busyUntil - performance.now());
    await device.read(into, offset);
  };
  return { size: device.size, readOnly: true, read, write: device.write, flush: device.flush };
}

async function compareMirrors() {
  const size = 128 * MiB;
  const devices = [new MemoryDevice('256M'), new MemoryDevice('256M')];
  await mkfs(devices, { data: 'raid1' });
  const made = await mount(devices);
  await writeLarge(made, '/large', size);
  await made.unmount();
  const readAtRandom = async (fs) => {
    const file = await fs.open('/large');
    const lane = async (_, lane) => {
      for (let i = 0, buffer = Buffer.alloc(4096); i < 25; i++) {
        const at = (((lane * 25 + i) * 7919) % (size / 4096)) * 4096;
        await file.read(buffer, 0, 4096, at);
        if (!buffer.equals(PIECE.subarray(at % PIECE.length).subarray(0, 4096))) throw new Error('wrong bytes');
      }
    };
    await Promise.all(Array.from({ length: 16 }, lane));
    await file.close();
  };
  const workloads = { 'random 4 KiB reads': readAtRandom, 'sequential read': (fs) => requireLarge(fs, '/large', size) };
  const fs = await mount(devices.map(slowly));
  for (const [name, work] of Object.entries(workloads)) {
    const rate = async (readPolicy) => {
      await fs.remount({ readPolicy });
      return 1000 / (await best(ROUNDS, () => timed(() => work(fs))));
    };
    const theirs = await rate('devid:1');
    for (const policy of ['round-robin', 'latency']) {
      const figures = { ours: await rate(policy), theirs, peer: 'one mirror', unit: 'runs/s', atLeast: 1.7 };
      report(`two mirrors, ${name}, ${policy}`, figures);
    }
  }
  await fs.unmount();
}

const parts = {
  async scrub() {
    if (!linuxCanMount('scrub')) return;
    await compareScrubs('single', 1, 2048 * MiB, 3);
    await compareScrubs('raid5', 3, 1024 * MiB);
  },
  async write() {
    if (!linuxCanMount('parity writes')) return;
    await compareWrites('raid5', 4, 1024 * MiB, 1.5);
    await compareWrites('raid6', 5, 512 * MiB);
  },
  mirrors: compareMirrors,
};
for (const name of process.argv[2] ? [process.argv[2]] : Object.keys(parts)) await parts[name]();
