// Sequential I/O of NbdDevice beside `qemu-img bench`, against the same qemu-nbd. Each rate is the best of several rounds.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { NbdDevice } from '../dist/node/nbd/nbd-device.js';
import { whyMissing } from '../test/support/availability.js';
import { run } from '../test/support/commands.js';
import { makeSparseFile } from '../test/support/images.js';
import { startNbdServer } from '../test/support/nbd-servers.js';
import { best, report, timed, withScratch } from './support/report.js';

const ROUNDS = 5;
const SIZE = 256 << 20;
const DEPTH = 8;

/** In milliseconds. Like qemu-img's own figure, it leaves out connecting. */
async function ours(url, verb, buffers) {
  const device = await NbdDevice.connect(url);
  let next = 0;
  const lane = async (buffer) => {
    while (next < SIZE) await device[verb](buffer, (next += buffer.length) - buffer.length);
  };
  const time = await timed(() => Promise.all(buffers.map(lane)));
  await device.flush();
  await device.close();
  return time;
}

async function theirs(url, verb, length) {
  const load = ['-c', SIZE / length, '-d', DEPTH, '-s', length, ...(verb === 'write' ? ['-w', '--pattern=90'] : [])];
  return (
    1000 * Number(/completed in ([\d.]+) seconds/.exec(await run('qemu-img', ['bench', '-f', 'raw', ...load, url]))[1])
  );
}

async function compare(transport, url, length) {
  const data = randomBytes(length);
  const buffers = Array.from({ length: DEPTH }, () => Buffer.alloc(length));
  await ours(url, 'write', Array(DEPTH).fill(data));
  await ours(url, 'read', buffers);
  if (!buffers.every((buffer) => buffer.equals(data))) throw new Error('a read gave wrong bytes');
  for (const verb of ['write', 'read']) {
    const times = await best(ROUNDS, async () => ({
      ours: await ours(url, verb, buffers),
      theirs: await theirs(url, verb, length),
    }));
    const rates = { ours: SIZE / times.ours / 1000, theirs: SIZE / times.theirs / 1000 };
    report(`NBD ${verb}, ${length >> 10} KiB, ${transport}`, {
      ...rates,
      peer: 'qemu-img',
      unit: 'MB/s',
      atLeast: 0.7,
    });
  }
}

async function compareAll(scratch) {
  for (const tcp of [true, false]) {
    const image = makeSparseFile(join(scratch, 'disk.img'), SIZE);
    // The server ignores flushes, or the disk's writeback would be what is measured.
    const server = await startNbdServer('qemu-nbd', ['--format=raw', '--cache=unsafe', image], { tcp });
    try {
      for (const length of [1 << 20, 1 << 18]) await compare(tcp ? 'TCP' : 'Unix socket', server.url, length);
    } finally {
      await server.stop();
    }
  }
}

const missing = whyMissing('qemu-nbd');
if (missing) console.log(`NBD: left out, as ${missing}`);
else await withScratch(compareAll);
