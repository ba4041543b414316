// The time for each operation at ten times the size, as a share of that at the smaller size, on an image file with
// default options. Every size runs in a process of its own, which also gives its peak memory. The sizes take turns.
// Each time is the best of three runs, and the memory is the worst. The large file is read cold, as the host would keep
// all of the smaller size in its cache and only a part of the larger.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createImage, openImage } from 'btrfs-ts/node';
import { btrfs } from '../test/support/btrfs-progs.js';
import { run } from '../test/support/commands.js';
import { withFile } from '../test/support/file-tree.js';
import { withLinuxMount } from '../test/support/linux.js';
import { best, bestInTurns, linuxCanMount, report, timed, withScratch } from './support/report.js';

const MiB = 2 ** 20;
const DATA = randomBytes(MiB);

/** The microseconds for each of `count` calls of `work(n)`, with the commit that ends them. */
async function each(fs, count, work) {
  const time = await timed(async () => {
    for (let n = 0; n < count; n++) await work(n);
    await fs.sync();
  });
  return (time * 1000) / count;
}

function create(fs, count, perDirectory) {
  const path = (n) => `/d${Math.floor(n / perDirectory)}/file-${n}`;
  const work = async (n) => {
    if (n % perDirectory === 0) await fs.mkdir(`/d${n / perDirectory}`);
    await fs.writeFile(path(n), DATA.subarray(0, 100));
  };
  return each(fs, count, work).then((time) => ({ time, path }));
}

const files = (perDirectory) => async (fs, count) => {
  const { time, path } = await create(fs, count, perDirectory);
  return {
    create: time,
    stat: await each(fs, count, async (n) => assert((await fs.stat(path(n))).size === 100)),
    unlink: await each(fs, count, (n) => fs.unlink(path(n))),
  };
};

/** Each has the smaller size, and the work. */
const WORKLOADS = {
  'files, 1,000 to a directory': [100_000, files(1000)],
  'files in one directory': [100_000, files(Infinity)],
  'MiB in one file': [
    1024,
    (fs, count, image) =>
      withFile(fs, '/file', 'w+', async (handle) => {
        const buffer = Buffer.alloc(MiB);
        const write = await each(fs, count, (n) => handle.write(DATA, 0, MiB, n * MiB));
        await run('dd', [`if=${image}`, 'iflag=nocache', 'count=0']);
        const read = await each(fs, count, (n) => handle.read(buffer, 0, MiB, n * MiB));
        assert(buffer.equals(DATA));
        return { write, read };
      }),
  ],
  snapshots: [
    100,
    async (fs, count) => {
      const { path } = await create(fs, 10_000, 1000);
      const snapshot = await each(fs, count, async (n) => {
        await fs.writeFile(path((n * 97) % 10_000), DATA.subarray(0, 8192));
        await fs.subvolumes.snapshot('/', `/snapshot-${n}`);
      });
      const time = await timed(async () => {
        for (let n = 0; n < count; n++) await fs.subvolumes.delete(`/snapshot-${n}`);
        await fs.subvolumes.sync();
      });
      return { 'change and snapshot': snapshot, delete: (time * 1000) / count };
    },
  ],
};

const withImage = (size, work) =>
  withScratch(async (scratch) => {
    const image = join(scratch, 'disk.img');
    return work(await createImage(image, { size }), image);
  });

async function measureHere(name, count) {
  const times = await withImage('16G', (fs, image) => WORKLOADS[name][1](fs, count, image).finally(() => fs.unmount()));
  console.log(JSON.stringify({ times, memory: process.resourceUsage().maxRSS / 1024 }));
}

async function compareSizes() {
  for (const [name, [count]] of Object.entries(WORKLOADS)) {
    let memory = 0;
    const measure = async (size) => {
      const result = JSON.parse(await run(process.execPath, [fileURLToPath(import.meta.url), name, size]));
      memory = Math.max(memory, result.memory);
      return result.times;
    };
    const [small, large] = await bestInTurns(3, [() => measure(count), () => measure(10 * count)]);
    const [title, peer] = [`${(10 * count).toLocaleString('en')} ${name}`, count.toLocaleString('en')];
    for (const [step, ours] of Object.entries(large)) {
      report(`${title}: ${step}`, { ours, theirs: small[step], peer, unit: 'µs', atMost: 1.5 });
    }
    report(`${title}: peak memory`, { ours: memory, theirs: 400, peer: '400 MiB', unit: 'MiB', atMost: 1 });
  }
}

async function compareSnapshots(fs, image) {
  await create(fs, 500_000, 1000);
  let made = 0;
  const ours = await best(5, () => timed(() => fs.subvolumes.snapshot('/', `/snapshot-${made++}`)));
  await fs.unmount();
  const theirs = await withLinuxMount(image, '', (top) =>
    best(5, () => timed(() => btrfs('subvolume', 'snapshot', top, `${top}/snapshot-${made++}`))),
  );
  report('snapshot of 500,000 files', { ours, theirs, peer: 'btrfs subvolume snapshot', atMost: 1 });
}

/** The largest file that ext4 can hold is a block short of 16 TiB. */
const HUGE = 2 ** 44 - MiB;

async function mountHuge(fs, image) {
  await withFile(fs, '/filler', 'w', (handle) => handle.allocate(0, 2 ** 43));
  await fs.writeFile('/file', DATA);
  await fs.unmount();
  const ours = await timed(async () => (fs = await openImage(image)));
  assert((await fs.fiemap('/file').toArray())[0].address > 2 ** 43 && DATA.equals(await fs.readFile('/file')));
  await fs.unmount();
  report('mount of 16 TiB, half of it allocated', { ours, theirs: 1000, peer: 'a second', atMost: 1 });
}

const [name, count] = process.argv.slice(2);
if (name) await measureHere(name, Number(count));
else {
  await compareSizes();
  if (linuxCanMount('the snapshot beside Linux')) await withImage('4G', compareSnapshots);
  await withImage(HUGE, mountHuge);
}
