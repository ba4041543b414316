import { expect, it } from 'vitest';
import { MiB, newArray } from '../support/churn.js';
import { btrfs, itWithLinux, withLinuxMount } from '../support/judges.js';
import { noise, withVolume } from '../support/volume.js';

it('follows data from its reservation to its commit, and changes nothing itself', () =>
  withVolume({ options: { cacheSize: '4M' } }, async (fs) => {
    await fs.writeFile('/file', noise(MiB));
    const dirty = await fs.stats();
    expect(dirty).toMatchObject({ reservations: { data: MiB }, commits: { count: 0 }, cache: { capacity: 4 * MiB } });
    for (const figure of [
      dirty.dirtyData,
      dirty.delayedRefs,
      dirty.cache.dirty,
      dirty.cache.hits,
      dirty.cache.misses,
      dirty.reservations.global,
    ]) {
      expect(figure).toBeGreaterThan(0);
    }
    await fs.sync();
    const { space, unallocated, commits, queues, ...rest } = await fs.stats();
    expect(rest).toMatchObject({
      generation: dirty.generation + 1,
      delayedRefs: 0,
      reservations: { data: 0, metadata: 0, pinned: 0 },
      cache: { dirty: 0 },
    });
    expect(space[0]).toMatchObject({ type: 'data', profile: 'single', groups: 1, used: MiB });
    expect(space.reduce((total, { allocated }) => total + allocated, unallocated)).toBe(256 * MiB);
    expect(commits).toMatchObject({
      count: 1,
      longestMilliseconds: commits.lastMilliseconds,
      totalMilliseconds: commits.lastMilliseconds,
    });
    const wasBusy = { depth: 0, active: 0, busyTime: expect.toSatisfy((time) => time > 0) };
    for (const name of ['submission', 'device-1']) expect(queues).toContainEqual({ name, ...wasBusy });
    await fs.remount({ readOnly: true });
    expect((await fs.stats()).space).toEqual(space);
  }));

itWithLinux('gives the space that btrfs filesystem df gives', async () => {
  const { fs, devices } = await newArray(3, '128M', { data: 'raid5', metadata: 'raid1' });
  await fs.writeFile('/file', noise(5 * MiB));
  await fs.remount({ readOnly: true });
  const lines = (await fs.stats()).space.map(
    ({ type, profile, size, used }) => `${type}, ${profile}: total=${size}, used=${used}`,
  );
  await fs.unmount();
  const theirs = await withLinuxMount(devices, 'ro', (top) => btrfs('filesystem', 'df', '--raw', top));
  expect(
    theirs
      .toLowerCase()
      .split('\n')
      .filter((line) => /^(data|metadata|system)/.test(line))
      .sort(),
  ).toEqual(lines);
});
