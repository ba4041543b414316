// check() beside `btrfs check`, on a volume of 100,000 files that Linux wrote: half inline, and half with an extent.
// The page cache is warm, each time is the best of five, and both must find nothing. The call is timed in this process,
// and also as a new one, which pays for starting Node and compiling.
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { check } from 'btrfs-ts';
import { FileDevice } from 'btrfs-ts/node';
import { btrfs, mkfsBtrfs } from '../test/support/btrfs-progs.js';
import { run } from '../test/support/commands.js';
import { makeSparseFile } from '../test/support/images.js';
import { withLinuxMount } from '../test/support/linux.js';
import { best, linuxCanMount, report, timed } from './support/report.js';

const FILES = 100_000;
const FILES_PER_DIRECTORY = 1000;
const IMAGE = join(tmpdir(), 'btrfs-ts-bench', `check-${FILES}.img`);
const PROGRAM = `
  import { check } from 'btrfs-ts';
  import { FileDevice } from 'btrfs-ts/node';
  const { problems } = await check(await FileDevice.open(process.argv[1], { readOnly: true }));
  if (problems.length > 0) throw new Error(problems[0].message);`;

async function makeImage() {
  mkdirSync(dirname(IMAGE), { recursive: true });
  const unfinished = await mkfsBtrfs(makeSparseFile(`${IMAGE}.part`, '4G'));
  await withLinuxMount(unfinished, 'noatime', async (top) => {
    for (let index = 0; index < FILES; index++) {
      const directory = `${top}/d${Math.floor(index / FILES_PER_DIRECTORY)}`;
      if (index % FILES_PER_DIRECTORY === 0) mkdirSync(directory);
      writeFileSync(`${directory}/file-${index}`, Buffer.alloc(index % 2 ? 8000 : 500, `${index} `));
    }
  });
  renameSync(unfinished, IMAGE);
}

async function checkHere(data) {
  const device = await FileDevice.open(IMAGE, { readOnly: true });
  const { problems } = await check(device, { data }).finally(() => device.close());
  if (problems.length > 0) throw new Error(problems[0].message);
}

if (linuxCanMount('check')) {
  if (!existsSync(IMAGE)) await makeImage();
  const peer = 'btrfs check';
  const times = await best(5, async () => ({
    ours: await timed(() => checkHere(false)),
    theirs: await timed(() => btrfs('check', IMAGE)),
    ourProcess: await timed(() => run(process.execPath, ['--input-type=module', '-e', PROGRAM, IMAGE])),
    oursWithData: await timed(() => checkHere(true)),
    theirsWithData: await timed(() => btrfs('check', '--check-data-csum', IMAGE)),
  }));
  report('check 100,000 files', { ours: times.ours, theirs: times.theirs, peer, atMost: 1 });
  report('check 100,000 files, as a new process', { ours: times.ourProcess, theirs: times.theirs, peer });
  report('check 100,000 files and their data', { ours: times.oursWithData, theirs: times.theirsWithData, peer });
}
