// A full balance of 2 GiB that Linux wrote (16 files of 64 MiB, and 16,384 of 64 KiB), without snapshots and under 100
// with changes between them. Each side gets a copy of the image and a cold cache; ours runs as a new process, whose
// peak memory is reported, and both results must pass `btrfs check` with the same used data. Then the cost of hotTrack:
// the median of 31 pairs of rounds of small reads and writes in memory, with it and without in turn on the same mount.
import { closeSync, existsSync, mkdirSync, openSync, renameSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { randomBytes } from 'node:crypto';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { openImage } from 'btrfs-ts/node';
import { btrfs, mkfsBtrfs } from '../test/support/btrfs-progs.js';
import { run } from '../test/support/commands.js';
import { makeSparseFile } from '../test/support/images.js';
import { withLinuxMount } from '../test/support/linux.js';
import { inMemory } from './support/contenders.js';
import { dropCaches, linuxCanMount, medianPair, report, timed, withScratch } from './support/report.js';

const [KiB, MiB] = [1024, 1024 * 1024];
const SMALL_FILES = 16_384;
const BALANCE = `
  import { readFileSync } from 'node:fs';
  import { openImage } from 'btrfs-ts/node';
  const fs = await openImage(process.argv[1]);
  const start = performance.now();
  await fs.balance();
  const time = performance.now() - start;
  const memory = /VmHWM:[^0-9]+([0-9]+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1] / 1024;
  console.log(JSON.stringify({ time, memory }));
  await fs.unmount();`;

async function fill(top, snapshots) {
  const data = randomBytes(64 * MiB);
  const small = (index) => `${top}/live/d${index >> 10}/f${index}`;
  await btrfs('subvolume', 'create', `${top}/live`);
  for (let index = 0; index < SMALL_FILES; index++) {
    if (index % 1024 === 0) {
      mkdirSync(dirname(small(index)));
      writeFileSync(`${top}/live/large${index}`, data);
    }
    writeFileSync(small(index), data.subarray(index, index + 64 * KiB));
  }
  for (let snapshot = 0; snapshot < snapshots; snapshot++) {
    await btrfs('subvolume', 'snapshot', '-r', `${top}/live`, `${top}/snap${snapshot}`);
    for (let change = 0; change < 10; change++) {
      const fd = openSync(small(((10 * snapshot + change) * 7919) % SMALL_FILES), 'r+');
      writeSync(fd, data, change, 4 * KiB, 8 * KiB);
      closeSync(fd);
    }
  }
}

async function imageWith(snapshots) {
  const image = join(tmpdir(), 'btrfs-ts-bench', `balance-${snapshots}.img`);
  if (existsSync(image)) return image;
  mkdirSync(dirname(image), { recursive: true });
  const unfinished = await mkfsBtrfs(makeSparseFile(`${image}.part`, '8G'));
  await withLinuxMount(unfinished, 'noatime', (top) => fill(top, snapshots));
  renameSync(unfinished, image);
  return image;
}

/** Runs `balance` on a copy, and gives its figures and the used data that it leaves. */
function onCopy(image, balance) {
  return withScratch(async (scratch) => {
    const copy = join(scratch, 'disk.img');
    await run('cp', ['--sparse=always', image, copy]);
    await run('sync', [copy]);
    const figures = await balance(copy);
    await btrfs('check', copy);
    const fs = await openImage(copy, { readOnly: true });
    const { used } = (await fs.stats()).space.find(({ type }) => type === 'data');
    await fs.unmount();
    rmSync(copy);
    return { ...figures, used };
  });
}

async function compareBalance(snapshots) {
  const image = await imageWith(snapshots);
  const ours = await onCopy(image, async (copy) => {
    dropCaches();
    return JSON.parse(await run(process.execPath, ['--input-type=module', '-e', BALANCE, copy]));
  });
  const theirs = await onCopy(image, (copy) =>
    withLinuxMount(copy, 'noatime', async (top) => {
      dropCaches();
      return { time: await timed(() => btrfs('balance', 'start', '--full-balance', top)) };
    }),
  );
  if (ours.used !== theirs.used)
    throw new Error(`our balance leaves ${ours.used} bytes of data, and Linux's ${theirs.used}`);
  const workload = `full balance of 2 GiB, ${snapshots || 'no'} snapshots`;
  report(workload, { ours: ours.time, theirs: theirs.time, atMost: snapshots ? 0.5 : 1 });
  report(`${workload}, peak memory`, { ours: ours.memory, theirs: 400, peer: 'the budget', unit: 'MiB', atMost: 1 });
}

async function compareTracking({ fs }) {
  const block = randomBytes(4 * KiB);
  await fs.writeFile('/large', Buffer.alloc(256 * MiB, 1));
  for (let i = 0; i < 2000; i++) await fs.writeFile(`/f${i}`, block.subarray(0, 1000));
  const handle = await fs.open('/large', 'r+');
  const place = (i) => ((i * 40_503) % 65_536) * block.length;
  const workloads = {
    'random 4 KiB reads': (i) => handle.read(block, 0, block.length, place(i)),
    'reads of small files': (i) => fs.readFile(`/f${i}`),
    'random 4 KiB writes': (i) => handle.write(block, 0, block.length, place(i)),
  };
  for (const [name, call] of Object.entries(workloads)) {
    const times = await medianPair(31, async (hotTrack) => {
      await fs.remount({ hotTrack });
      return timed(async () => {
        for (let i = 0; i < 10_000; i++) await call(i % 2000);
      });
    });
    report(`hotTrack, ${name}`, { ...times, peer: 'the time without', atMost: 1.05 });
  }
  await handle.close();
}

await inMemory(compareTracking);
if (linuxCanMount('balance')) for (const snapshots of [0, 100]) await compareBalance(snapshots);
