// check() beside `btrfs check`, on a volume of 100,000 files that Linux wrote: half inline, and half with an extent.
// Both run as a new process on a warm page cache, so ours pays for starting Node and compiling. Each time is the best
// of three, and both must find nothing.
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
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
  const [path, data] = process.argv.slice(1);
  const { problems } = await check(await FileDevice.open(path, { readOnly: true }), { data: data === 'true' });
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

if (linuxCanMount('check')) {
  if (!existsSync(IMAGE)) await makeImage();
  for (const data of [false, true]) {
    const times = await best(3, async () => ({
      ours: await timed(() => run(process.execPath, ['--input-type=module', '-e', PROGRAM, IMAGE, data])),
      theirs: await timed(() => btrfs('check', ...(data ? ['--check-data-csum'] : []), IMAGE)),
    }));
    const workload = `check 100,000 files${data ? ' and their data' : ''}`;
    report(workload, { ...times, peer: 'btrfs check', atMost: data ? undefined : 1 });
  }
}
