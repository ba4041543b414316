import { check } from 'btrfs-ts';
import { assertInvariants, checkInvariants, SimulatedDisk } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { watchCommits } from '../../dist/testing/simulation/cuts.js';
import { withFile } from '../support/file-tree.js';
import { disableTreeGuards, writeOnlyRewrittenBlocks } from '../support/sabotage.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

const contentsOf = (index) => noise(2000, index + 1);

/** A file of 64 extents, in a tree of several leaves whose last one is `/new`'s. */
async function fragmentedVolume(settings) {
  const { fs, device } = await newVolume(settings);
  await withFile(fs, '/db', 'w', async (file) => {
    for (let i = 0; i < 64; i++) {
      await file.write(noise(4096, i + 1), 0, 4096, ((i * 37) % 64) * 4096);
      await file.sync();
    }
  });
  for (let i = 0; i < 200; i++) await fs.writeFile(`/a${i}`, noise(500, i + 1));
  await fs.mkdir('/new');
  await fs.sync();
  return { fs, device };
}

async function writeFiles(fs, from, to) {
  for (let i = from; i < to; i++) await fs.writeFile(`/new/f${i}`, contentsOf(i));
}

async function expectFiles(device, count) {
  const fs = await mountForTest(device);
  expect(await fs.readdir('/new')).toHaveLength(count);
  for (let i = 0; i < count; i++) expect((await fs.readFile(`/new/f${i}`)).equals(contentsOf(i))).toBe(true);
  expect(await fs.readdir('/')).toHaveLength(202);
  await finish(fs, device);
}

/** One step of a defrag, over leaves that are dirty. Gives how it ended. */
async function defragOneStep(fs) {
  await writeFiles(fs, 0, 2);
  const stop = new AbortController();
  return fs.defrag('/', { signal: stop.signal, onProgress: () => stop.abort() }).catch((error) => error);
}

/** `prepare` gives the job something to do. */
const JOBS = {
  autodefrag: {
    async prepare(fs) {
      await fs.remount({ autodefrag: true });
      await withFile(fs, '/db', 'r+', async (file) => {
        for (let i = 0; i < 32; i++) await file.write(noise(4096), 0, 4096, i * 8192);
      });
    },
    run: (fs) => fs.sync(),
  },
  defrag: { run: (fs) => fs.defrag('/') },
  balance: { run: (fs) => fs.balance({ data: {} }) },
  resize: {
    async prepare(fs) {
      await withFile(fs, '/filler', 'w', (file) => file.allocate(0, 200 << 20));
      await fs.copyFile('/db', '/copy');
      await fs.writeFile('/db', await fs.readFile('/copy'));
      await Promise.all([fs.unlink('/filler'), fs.unlink('/copy'), fs.sync()]);
    },
    run: (fs) => fs.devices.resize(1, '200M'),
  },
};

/** Runs a job beside twelve loops of writes, and judges every commit. */
async function writeBeside(name) {
  const disk = new SimulatedDisk('1G');
  const { fs } = await fragmentedVolume({ device: disk });
  await JOBS[name].prepare?.(fs);
  const cuts = [];
  const stopWatching = watchCommits([disk], 'write', new SeededRandom(1), (left) => cuts.push(left));
  let [written, running] = [0, true];
  const loop = async () => {
    while (running || written < 100) {
      expect(written, 'the job keeps following the writers').toBeLessThan(10_000);
      await writeFiles(fs, written, ++written);
    }
  };
  await Promise.all([...Array.from({ length: 12 }, loop), JOBS[name].run(fs).finally(() => (running = false))]);
  await fs.unmount();
  stopWatching();
  for (const left of cuts) await assertInvariants(left);
  await expectFiles(disk, written);
}

describe('files that are written between the steps of a job', () => {
  it('survive a defrag that is aborted after its first step', async () => {
    const { fs, device } = await fragmentedVolume({ size: '512M' });
    expect(await defragOneStep(fs)).toMatchObject({ name: 'AbortError' });
    await writeFiles(fs, 2, 42);
    await fs.unmount();
    expect((await check(device)).problems).toEqual([]);
    await expectFiles(device, 42);
  });

  it.each(Object.keys(JOBS))('survive %s, in every commit', writeBeside);
});

describe('when a step leaves dirty blocks below written ones', () => {
  it.each(Object.keys(JOBS))('and no guard is on, %s damages the volume', async (name) => {
    writeOnlyRewrittenBlocks();
    disableTreeGuards();
    await expect(writeBeside(name)).rejects.toMatchObject({ code: 'EUCLEAN' });
  });

  it.each([
    ['pointers', /would stay dirty below it/],
    ['dirtyBlocks', /is not dirty, and was about to be changed/],
    ['reach', /is not reached from the top of any tree/],
  ])('the guard of %s alone aborts, and the last commit stays whole', async (guard, message) => {
    const { fs, device } = await fragmentedVolume();
    writeOnlyRewrittenBlocks();
    disableTreeGuards(guard);
    const ending = await defragOneStep(fs);
    const goOn = () => writeFiles(fs, 2, 42).then(() => fs.sync());
    const error = ending.name === 'AbortError' ? await goOn().catch((thrown) => thrown) : ending;
    expect(error).toMatchObject({ code: 'EUCLEAN', message: expect.stringMatching(message) });
    expect(fs.readOnly).toBe(true);
    await expect(fs.unmount()).rejects.toThrow(message);
    await expectFiles(device, 0);
  });

  it('checkInvariants sees it at once', async () => {
    const { fs } = await fragmentedVolume();
    writeOnlyRewrittenBlocks();
    disableTreeGuards();
    await defragOneStep(fs);
    expect((await checkInvariants(fs)).map(({ message }) => message).join()).toMatch(/no path of dirty blocks/);
    await fs.unmount();
  });
});
