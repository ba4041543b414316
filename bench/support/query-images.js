// The images of the query benchmark. Linux makes each once, and they are kept between runs.
import {
  closeSync,
  existsSync,
  fdatasyncSync,
  mkdirSync,
  openSync,
  renameSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { SeededRandom } from '../../dist/base/random.js';
import { btrfs, mkfsBtrfs } from '../../test/support/btrfs-progs.js';
import { run } from '../../test/support/commands.js';
import { makeSparseFile } from '../../test/support/images.js';
import { withLinuxMount } from '../../test/support/linux.js';

const FOLDER = join(tmpdir(), 'btrfs-ts-bench');
const SECTOR = 4096;
const MiB = 1 << 20;
/** No query reads file data, and zeros let the image files stay sparse. */
const ZEROS = Buffer.alloc(MiB);

async function cached(name, prepare, options, fill) {
  const path = join(FOLDER, `queries-${name}.img`);
  if (existsSync(path)) return path;
  console.log(`(making ${path})`);
  mkdirSync(FOLDER, { recursive: true });
  const draft = `${path}.draft`;
  await prepare(draft);
  await withLinuxMount(draft, options, fill);
  await run('fallocate', ['--dig-holes', draft]);
  renameSync(draft, path);
  return path;
}

/** An image with the subvolume `/live`, which `fill` is given. */
const image = (name, options, fill) =>
  cached(
    name,
    (path) => mkfsBtrfs(makeSparseFile(path, '6G')),
    options,
    async (top) => {
      await btrfs('subvolume', 'create', join(top, 'live'));
      await fill(join(top, 'live'));
    },
  );

const imageOfFile = (name, options, write) =>
  image(name, options, (live) => {
    const fd = openSync(join(live, 'file'), 'w');
    write(fd);
    closeSync(fd);
  });

const snapshot = (live, target) => btrfs('subvolume', 'snapshot', '-r', live, target);

export const sparse = () =>
  imageOfFile('sparse', '', (fd) => {
    for (let i = 0; i < 131_072; i++) writeSync(fd, ZEROS, 0, SECTOR, 2 * i * SECTOR);
  });

/** The pieces are written in random order, so their addresses do not rise with their offsets. */
export const overwritten = () =>
  imageOfFile('overwritten', '', (fd) => {
    for (let i = 0; i < 1024; i++) writeSync(fd, ZEROS);
    const random = new SeededRandom(1);
    const sectors = Array.from({ length: (1024 * MiB) / SECTOR }, (_, i) => i);
    for (let i = 0; i < sectors.length / 3; i++) {
      if (i % 4096 === 0) fdatasyncSync(fd);
      const chosen = i + random.below(sectors.length - i);
      writeSync(fd, ZEROS, 0, SECTOR, sectors[chosen] * SECTOR);
      sectors[chosen] = sectors[i];
    }
  });

export const compressed = () =>
  imageOfFile('lzo', 'compress=lzo', (fd) => {
    for (let i = 0; i < 40 * 1024; i++) writeSync(fd, ZEROS);
  });

/** A copy of another image, with snapshots of `/live`. Those that lie inside it change it, so no two are alike. */
export const underSnapshots =
  (base, count, where = 'inside') =>
  async () => {
    const original = await base();
    const copy = (path) => run('cp', ['--sparse=always', original, path]);
    return cached(`${base.name}-${count}-${where}`, copy, '', async (top) => {
      for (let i = 0; i < count; i++)
        await snapshot(join(top, 'live'), join(top, where === 'inside' ? 'live' : '', `snapshot-${i}`));
    });
  };

/** 100,000 files of 4 to 12 KiB under 20 snapshots. After each snapshot, one in a hundred is written again. */
export const manyFiles = () =>
  image('files', '', async (live) => {
    const random = new SeededRandom(1);
    const write = (i) => writeFileSync(join(live, `${i % 100}`, `${i}`), ZEROS.subarray(0, SECTOR * (1 + (i % 3))));
    for (let i = 0; i < 100; i++) mkdirSync(join(live, `${i}`));
    for (let i = 0; i < 100_000; i++) write(i);
    for (let round = 0; round < 20; round++) {
      await snapshot(live, `${live}-${round}`);
      for (let i = 0; i < 1000; i++) write(random.below(100_000));
    }
  });
