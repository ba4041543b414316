// The command against btrfs-progs, each timed from outside as a process, with the source in the page cache. The tree is
// the machine's own: the first 20,000 files of /usr/include, /usr/share and /usr/lib, chosen to make up about 500 MB.
// Both builds end with their image flushed, and neither extraction flushes. Dirty pages are written before each run.
import { execFileSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { whyMissing } from '../test/support/availability.js';
import { btrfsCheck } from '../test/support/btrfs-progs.js';
import { COMMAND } from '../test/support/command.js';
import { run } from '../test/support/commands.js';
import { makeSparseFile } from '../test/support/images.js';
import { best, report, timed, withScratch } from './support/report.js';

const FILES = 20_000;
const BYTES = 500e6;
const ROUNDS = Number(process.env.ROUNDS ?? 3);
const MiB = 2 ** 20;
const PRINT_PEAK = 'data:text/javascript,process.on("exit",()=>console.log(process.resourceUsage().maxRSS))';

function* filesBelow(directory) {
  for (const entry of readdirSync(directory, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const path = join(directory, entry.name);
    if (entry.isDirectory()) yield* filesBelow(path);
    else if (entry.isFile() && !path.includes('\ufffd')) yield { path, size: lstatSync(path).size };
  }
}

/** Small files up to the count, then large ones up to the size. */
function realTree() {
  const tree = join(tmpdir(), 'btrfs-ts-bench', 'real-tree');
  if (existsSync(tree)) return tree;
  const all = ['/usr/include', '/usr/share', '/usr/lib'].flatMap((top) => [...filesBelow(top)]);
  const chosen = all.filter(({ size }) => size < MiB).slice(0, FILES);
  let bytes = chosen.reduce((total, { size }) => total + size, 0);
  for (const file of all) {
    if (file.size < MiB || bytes + file.size > BYTES) continue;
    chosen.push(file);
    bytes += file.size;
  }
  const partial = `${tree}.partial`;
  mkdirSync(partial, { recursive: true });
  execFileSync('xargs', ['-0', 'cp', '-a', '--parents', '-t', partial], {
    cwd: '/',
    input: chosen.map(({ path }) => path.slice(1)).join('\0'),
  });
  renameSync(partial, tree);
  return tree;
}

async function timeFresh(output, work) {
  rmSync(output, { recursive: true, force: true });
  await run('sync', ['-f', tmpdir()]);
  return timed(work);
}

let peak = 0;
async function ours(...args) {
  peak = Math.max(peak, Number(await run(process.execPath, ['--import', PRINT_PEAK, COMMAND, ...args])) / 1024);
}

function reportPeak(workload) {
  report(`${workload}, peak memory`, { ours: peak, theirs: 300, peer: 'the budget', unit: 'MiB', atMost: 1 });
  peak = 0;
}

async function compareWithProgs(scratch) {
  const tree = realTree();
  const files = [...filesBelow(tree)];
  console.log(`${files.length} files, ${Math.round(files.reduce((total, { size }) => total + size, 0) / 1e6)} MB`);
  const [image, theirImage, out] = ['ours.img', 'theirs.img', 'out'].map((name) => join(scratch, name));
  const building = await best(ROUNDS, async () => ({
    ours: await timeFresh(image, () => ours('build', image, '--from', tree)),
    theirs: await timeFresh(theirImage, () =>
      run('mkfs.btrfs', ['-q', '--rootdir', tree, '--shrink', makeSparseFile(theirImage, 0)]),
    ),
  }));
  await btrfsCheck(image);
  report('build', { ...building, peer: 'mkfs.btrfs --rootdir', atMost: 1 });
  reportPeak('build');
  const sizes = { ours: statSync(image).size / MiB, theirs: statSync(theirImage).size / MiB };
  report('least size', { ...sizes, peer: 'mkfs.btrfs --rootdir --shrink', unit: 'MiB' });

  // Each run gets a new directory: ext4 is slow to make files where it has just deleted many.
  let serial = 0;
  const timeExtraction = async (work) => {
    const directory = `${out}${serial++}`;
    const time = await timeFresh(directory, () => work(mkdirSync(directory, { recursive: true })));
    if (serial <= 2) await run('diff', ['-r', tree, directory]);
    return time;
  };
  const extracting = await best(ROUNDS, async () => ({
    ours: await timeExtraction((directory) => ours('extract', image, '/', directory)),
    theirs: await timeExtraction((directory) =>
      run('btrfs', ['restore', '--metadata', '--symlinks', image, directory]),
    ),
  }));
  report('extract', { ...extracting, peer: 'btrfs restore', atMost: 1.25 });
  reportPeak('extract');
}

async function compareWithNode(scratch) {
  const image = join(scratch, 'small.img');
  await run(process.execPath, [COMMAND, 'build', image, '--from', new URL('support', import.meta.url).pathname]);
  if (!(await run(process.execPath, [COMMAND, 'ls', image])).includes('report.js'))
    throw new Error('ls lists no files');
  const { ls, node } = await best(15, async () => ({
    ls: await timed(() => run(process.execPath, [COMMAND, 'ls', image])),
    node: await timed(() => run(process.execPath, ['-e', '0'])),
  }));
  report("ls, beyond Node's start-up", { ours: ls - node, theirs: 100, peer: 'the budget', atMost: 1 });
}

await withScratch(async (scratch) => {
  await compareWithNode(scratch);
  const reason = whyMissing('btrfs-progs');
  if (reason) console.log(`build and extract: left out, as ${reason}`);
  else await compareWithProgs(scratch);
});
