import { join } from 'node:path';
import { describe, expect } from 'vitest';
import { runProgram } from '../support/examples.js';
import { btrfsCheck, itWith, tempDir } from '../support/judges.js';
import { BUN, DENO, NEWEST_NODE } from '../support/runtimes.js';

const PROGRAM = `
  import { text } from 'node:stream/consumers';
  import { pipeline } from 'node:stream/promises';
  import { promisify } from 'node:util';
  import { createMemoryVolume, toNodeFs } from 'btrfs-ts/fs';
  import { createImage, openImage } from 'btrfs-ts/node';

  const large = Array.from({ length: 1e6 }, (_, i) => i).join();
  const first = await createImage('disk.img', { size: '128M', compress: 'zstd', threadPool: 2, synchronous: true });
  let fs = toNodeFs(first);
  await fs.promises.writeFile('/promise', large);
  await promisify(fs.writeFile)('/callback', 'called back');
  fs.writeFileSync('/sync', 'blocked');
  await pipeline(['stre', 'amed'], fs.createWriteStream('/stream'));
  fs.subvolumes.snapshotSync('/', '/snapshot');
  first.transactionSync((tx) => tx.writeFileSync('/sync', 'changed'));
  first.unmountSync();

  const second = await openImage('disk.img');
  fs = toNodeFs(second);
  const found = {
    promise: (await fs.promises.readFile('/snapshot/promise', 'utf8')) === large,
    callback: await promisify(fs.readFile)('/snapshot/callback', 'utf8'),
    stream: await text(fs.createReadStream('/snapshot/stream')),
    sync: [await second.readFile('/snapshot/sync', 'utf8'), await second.readFile('/sync', 'utf8')],
    memory: toNodeFs(createMemoryVolume({ '/a/b': '' })).globSync('*/*'),
    missing: await promisify(fs.stat)('/missing').catch((error) => error.code),
  };
  await second.unmount();
  console.log(JSON.stringify({ ...found, warnings: [...first.warnings, ...second.warnings] }));`;

describe.each([
  ['the newest Node', [NEWEST_NODE]],
  ['Bun', [BUN, '--no-install']],
  ['Deno', [DENO, 'run', '--allow-all', '--node-modules-dir=manual']],
])('%s', (_, command) => {
  itWith(command[0], 'btrfs-progs')('runs every form of call, takes a snapshot and reopens the image', async () => {
    const cwd = tempDir();
    expect(JSON.parse(await runProgram(PROGRAM, { cwd, command }))).toEqual({
      promise: true,
      callback: 'called back',
      stream: 'streamed',
      sync: ['blocked', 'changed'],
      memory: ['a/b'],
      missing: 'ENOENT',
      warnings: [],
    });
    await btrfsCheck(join(cwd, 'disk.img'));
  });
});
