// Everyday file calls, one after the other, each phase ending durable: we on an image file beside node:fs on a loop
// mount of such an image, and we on a MemoryDevice beside memfs. Small files lie 1,000 to a directory. Reads are
// warm unless they say cold. The sides take turns, and each figure is the best of three runs on new volumes. The first
// fsyncs share the two cores with V8's compiler, so they are timed apart.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { SeededRandom } from '../dist/base/random.js';
import { withFile } from '../test/support/file-tree.js';
import { inMemory, onImage, onLinux, onMemfs } from './support/contenders.js';
import { bestInTurns, linuxCanMount, report, timed } from './support/report.js';

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const [FILES, FILE_SIZE, DIRECTORIES] = [30_000, 2000, 30];
const [RANDOM_CALLS, APPENDS] = [50_000, [500, 5000]];
const DATA = randomBytes(2 * MiB);

/** The share of `node:fs/promises`' time that each phase may take. */
const TARGETS = {
  'create 30,000 files': 0.25,
  'stat them': 0.25,
  'read them': 0.25,
  'list them with types': 0.5,
  'unlink them': 0.5,
  'write in sequence': 1.25,
  'read that cold': 1.5,
  'random 4 KiB reads': 0.5,
  'random 4 KiB overwrites': 1,
  '500 appends of 4 KiB with fsync': 1,
  '5,000 more': 1,
};

async function smallFiles({ fs, top, sync }) {
  const directories = Array.from({ length: DIRECTORIES }, (_, n) => `${top}/directory-${n}`);
  const paths = Array.from({ length: FILES }, (_, n) => `${directories[Math.floor(n / 1000)]}/file-${n}`);
  const contents = paths.map((_, n) => DATA.subarray(n, n + FILE_SIZE));
  const counted = async (expected, work) => {
    let count;
    const time = await timed(async () => (count = await work()));
    assert.equal(count, expected);
    return time;
  };
  return {
    'create 30,000 files': await timed(async () => {
      for (const directory of directories) await fs.mkdir(directory);
      for (let n = 0; n < FILES; n++) await fs.writeFile(paths[n], contents[n]);
      await sync();
    }),
    'stat them': await counted(FILES * FILE_SIZE, async () => {
      let bytes = 0;
      for (const path of paths) bytes += (await fs.stat(path)).size;
      return bytes;
    }),
    'read them': await counted(FILES, async () => {
      let equal = 0;
      for (let n = 0; n < FILES; n++) if (contents[n].equals(await fs.readFile(paths[n]))) equal++;
      return equal;
    }),
    'list them with types': await counted(FILES, async () => {
      let files = 0;
      for (const directory of directories) {
        for (const entry of await fs.readdir(directory, { withFileTypes: true })) if (entry.isFile()) files++;
      }
      return files;
    }),
    'unlink them': await timed(async () => {
      for (const path of paths) await fs.unlink(path);
      await sync();
    }),
  };
}

async function largeFile(side, size) {
  const path = `${side.top}/large`;
  const timedOn = (file, flags, work) => timed(() => withFile(side.fs, file, flags, work));
  const random = new SeededRandom(1);
  const positions = Array.from({ length: RANDOM_CALLS }, () => random.below(size / (4 * KiB)) * 4 * KiB);
  /** Each MiB of the file is `DATA` from another start. */
  const wordAt = (position) => DATA.readUInt32LE(Math.floor(position / MiB) + (position % MiB));
  const buffer = Buffer.alloc(MiB);
  const read = async (handle, length, position) => {
    const { bytesRead } = await handle.read(buffer, 0, length, position);
    if (bytesRead !== length || buffer.readUInt32LE(0) !== wordAt(position)) throw new Error('a read was wrong');
  };
  const times = {};
  times['write in sequence'] = await timedOn(path, 'w', async (handle) => {
    for (let at = 0; at < size; at += MiB) await handle.write(DATA, at / MiB, MiB, at);
    await handle.sync();
  });
  await side.sync();
  await side.cool();
  times['read that cold'] = await timedOn(path, 'r', async (handle) => {
    for (let at = 0; at < size; at += MiB) await read(handle, MiB, at);
  });
  times['random 4 KiB reads'] = await timedOn(path, 'r', async (handle) => {
    for (const position of positions) await read(handle, 4 * KiB, position);
  });
  times['random 4 KiB overwrites'] = await timedOn(path, 'r+', async (handle) => {
    for (const position of positions) await handle.write(DATA, 0, 4 * KiB, position);
    await side.sync();
  });
  const append = (count) =>
    timedOn(`${side.top}/journal`, 'a', async (handle) => {
      for (let n = 0; n < count; n++) {
        await handle.write(DATA, n, 4 * KiB, null);
        await handle.sync();
      }
    });
  times['500 appends of 4 KiB with fsync'] = await append(APPENDS[0]);
  times['5,000 more'] = await append(APPENDS[1]);
  assert.equal((await side.fs.stat(`${side.top}/journal`)).size, (APPENDS[0] + APPENDS[1]) * 4 * KiB);
  return times;
}

function measure(size, ...contenders) {
  const work = async (side) => ({ ...(await smallFiles(side)), ...(await largeFile(side, size)) });
  return bestInTurns(
    3,
    contenders.map((contender) => () => contender(work)),
  );
}

function reportAll(ours, theirs, peer, size, targets = {}) {
  for (const phase of Object.keys(TARGETS)) {
    const workload = phase.replace('write in', `write ${size} in`);
    report(workload, { ours: ours[phase], theirs: theirs[phase], peer, atMost: targets[phase] });
  }
}

if (linuxCanMount('the comparison with Linux')) {
  const synchronously = (work) => onLinux(work, { promised: false });
  const [ours, promised, synchronous] = await measure(1024 * MiB, onImage, onLinux, synchronously);
  reportAll(ours, promised, 'node:fs/promises', '1 GiB', TARGETS);
  reportAll(ours, synchronous, 'synchronous node:fs', '1 GiB');
}
reportAll(...(await measure(256 * MiB, inMemory, onMemfs)), 'memfs', '256 MiB');
