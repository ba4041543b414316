import { expect, it } from 'vitest';
import { HeatMap, MOST_TRACKED } from '../../src/files/memory/heat.js';
import { MiB } from '../support/churn.js';
import { withFile, writeAt } from '../support/file-tree.js';
import { noise, withVolume } from '../support/volume.js';

const START = 1.7e12;
const MINUTE = 60_000;

function withClock(work) {
  const clock = { time: START };
  const environment = { now: () => clock.time, fillRandom: (bytes) => void crypto.getRandomValues(bytes) };
  return withVolume({ options: { hotTrack: true, environment } }, (fs) => work(fs, clock));
}

const hottest = async (fs, options) =>
  (await fs.hotData.hottest(options)).map(({ path, offset }) => (offset === undefined ? path : [path, offset]));

it('counts the reads and writes of a file and of its ranges, and cools', () =>
  withClock(async (fs, clock) => {
    await fs.writeFile('/file', 'first');
    await writeAt(fs, '/file', 2 * MiB - 1, noise(2));
    await withFile(fs, '/file', 'r', async (handle) => {
      for (const minutes of [10, 20, 40]) {
        clock.time = START + minutes * MINUTE;
        await handle.read(Buffer.alloc(10), 0, 10, MiB);
      }
    });
    const reads = { count: 3, last: clock.time, interval: 15 * MINUTE };
    const once = { count: 1, last: START };
    const warmth = 1 + 1 / 4 + 1 / 8;
    expect(await fs.hotData.of('/file')).toEqual({
      temperature: expect.closeTo(warmth + 2 / 16),
      reads,
      writes: { count: 2, last: START, interval: 0 },
    });
    expect(await fs.hotData.of('/file', { offset: MiB + 5 })).toEqual({
      temperature: expect.closeTo(warmth + 1 / 16),
      reads,
      writes: once,
    });
    for (const offset of [0, 2 * MiB])
      expect(await fs.hotData.of('/file', { offset })).toMatchObject({ reads: { count: 0 }, writes: once });
    expect((await fs.hotData.of('/file', { offset: 3 * MiB })).temperature).toBe(0);
    clock.time += 10 * MINUTE;
    expect((await fs.hotData.of('/file')).temperature).toBeCloseTo((warmth + 2 / 16) / 2);
  }));

it('lists the hottest under their present names, and forgets what is deleted or rolled back', () =>
  withClock(async (fs, clock) => {
    await fs.subvolumes.create('/sub');
    await fs.writeFile('/old', noise(2 * MiB));
    for (let i = 0; i < 5; i++) await writeAt(fs, '/old', MiB, noise(1));
    await fs.writeFile('/sub/new', 'x');
    expect(await hottest(fs, { ranges: true, limit: 1 })).toEqual([['/old', MiB]]);
    clock.time += 60 * MINUTE;
    await fs.readFile('/sub/new');
    await fs.rename('/old', '/renamed');
    expect(await hottest(fs)).toEqual(['/sub/new', '/renamed']);
    await fs.unlink('/renamed');
    await fs.subvolumes.delete('/sub');
    expect(await hottest(fs)).toEqual([]);

    await fs.writeFile('/last', '');
    const tx = await fs.begin();
    await tx.writeFile('/undone', 'x');
    const { ino } = await tx.stat('/undone');
    await tx.rollback();
    await fs.writeFile('/same number', '');
    expect([(await fs.stat('/same number')).ino, await hottest(fs)]).toEqual([ino, []]);
  }));

it('needs hotTrack, which a remount can turn on', () =>
  withVolume({}, async (fs) => {
    await expect(fs.hotData.hottest()).rejects.toMatchObject({
      code: 'EINVAL',
      message: expect.stringContaining('hotTrack'),
    });
    await fs.remount({ hotTrack: true });
    await fs.writeFile('/file', 'x');
    expect(await hottest(fs)).toEqual(['/file']);
    await expect(fs.hotData.of('/missing')).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(fs.hotData.of('/')).rejects.toMatchObject({ code: 'EISDIR' });
  }));

it('keeps its size in bounds by forgetting the coldest, and frees what is deleted', () => {
  const map = new HeatMap({ now: () => 0, fillRandom() {} });
  for (let i = 0; i < 3; i++) map.note(5, 257, 7 * MiB, 1, false);
  for (let i = 0; i < 3 * MOST_TRACKED; i++) map.note(5, i % 2 ? 258 : 1000 + i, i % 2 ? i * MiB : 0, 1, true);
  expect(map.size).toBeLessThanOrEqual(MOST_TRACKED);
  expect(map.size).toBeGreaterThanOrEqual(MOST_TRACKED / 2);
  expect(map.of({ root: 5, inode: 257 }, 7 * MiB).reads.count).toBe(3);
  map.forget(5);
  expect(map.size).toBe(0);
});

it("follows the host's clock, which it reads once in a millisecond", () =>
  withVolume({ size: '32M', options: { hotTrack: true } }, async (fs) => {
    await fs.writeFile('/file', 'x');
    await new Promise((wake) => setTimeout(wake, 20));
    const before = Date.now();
    await fs.readFile('/file');
    expect((await fs.hotData.of('/file')).reads.last).toBeGreaterThanOrEqual(before - 1);
  }));
