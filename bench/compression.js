// Real files written with forced compression and synced, then read cold, by us on an image file and by Linux on a loop
// mount. The files are the `node` binary and the system's C headers. The stored size is all that the volume uses, trees
// included. Each figure beside Linux is the best of two runs on new volumes. Where we are our own peer, the two sides
// take turns, and the figure is the median of 21 pairs.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { btrfs } from '../test/support/btrfs-progs.js';
import { withFile } from '../test/support/file-tree.js';
import { onImage, onLinux } from './support/contenders.js';
import { bestInTurns, linuxCanMount, medianPair, report, timed } from './support/report.js';

const MiB = 2 ** 20;
const PAIRS = 21;
const binary = readFileSync(process.execPath);
const headers = readdirSync('/usr/include', { recursive: true, withFileTypes: true })
  .filter((entry) => entry.isFile())
  .slice(0, 5000)
  .map((entry) => readFileSync(`${entry.parentPath ?? entry.path}/${entry.name}`));

async function writeAndRead(side, files) {
  const write = await timed(async () => {
    for (const [n, data] of files.entries()) await side.fs.writeFile(`${side.top}/${n}`, data);
    await side.sync();
  });
  const superblock = await btrfs('inspect-internal', 'dump-super', side.image);
  await side.cool();
  const copies = [];
  const read = await timed(async () => {
    for (const n of files.keys()) copies.push(await side.fs.readFile(`${side.top}/${n}`));
  });
  assert(files.every((data, n) => data.equals(copies[n])));
  return { write, read, size: Number(/^bytes_used\s+(\d+)/m.exec(superblock)[1]) / MiB };
}

/** The time to write `size` bytes of `source`, a MiB a call, and make them durable. */
function timeStream(options, source, size) {
  const write = async (handle) => {
    for (let at = 0; at < size; at += MiB) await handle.write(source, at % (64 * MiB), MiB, at);
    await handle.sync();
  };
  return onImage(({ fs }) => timed(() => withFile(fs, '/file', 'w', write)), { options });
}

if (linuxCanMount('the comparison with Linux')) {
  for (const [name, files] of Object.entries({ 'the node binary': [binary], headers })) {
    for (const compressForce of ['zstd:3', 'zlib:3', 'lzo']) {
      const work = (side) => writeAndRead(side, files);
      const [ours, theirs] = await bestInTurns(2, [
        () => onImage(work, { options: { compressForce } }),
        () => onLinux(work, { options: `compress-force=${compressForce}` }),
      ]);
      const pair = (key) => ({ ours: ours[key], theirs: theirs[key] });
      report(`${name}, ${compressForce}: stored size`, { ...pair('size'), unit: 'MiB', atMost: 1.05 });
      report(`${name}, ${compressForce}: write and sync`, { ...pair('write'), atMost: 3 });
      report(`${name}, ${compressForce}: cold read`, { ...pair('read'), atMost: 2 });
    }
  }
}

const rate = async (threadPool) =>
  128_000 / (await timeStream({ compressForce: 'zstd:3', threadPool }, binary, 128 * MiB));
const rates = await medianPair(PAIRS, (both) => rate(both ? 2 : 1));
report('zstd:3 with two workers', { ...rates, peer: 'one worker', unit: 'MiB/s', atLeast: 1.6 });

const noise = randomBytes(64 * MiB);
const times = await medianPair(PAIRS, (on) => timeStream(on ? { compress: 'zstd' } : {}, noise, 512 * MiB));
report('random data with compress on', { ...times, peer: 'compress off', atMost: 1.1 });

const pauses = monitorEventLoopDelay({ resolution: 1 });
await onImage(
  async ({ fs }) => {
    pauses.enable();
    for (let n = 0; n < 16; n++) await fs.appendFile('/file', binary.subarray(0, 64 * MiB));
    await fs.sync();
    pauses.disable();
  },
  { options: { compress: 'zstd' } },
);
report('longest pause while 1 GiB is compressed', { ours: pauses.max / 1e6, theirs: 50, peer: '50 ms', atMost: 1 });
