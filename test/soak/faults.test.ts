// A short, fixed-seed run of all that `npm run soak` does, and the proof that it can fail.
import { describe, expect, it } from 'vitest';
import { findSuperblock } from '../../src/volume/superblock-io.js';
import { attempt, itWithLinux, itWithProgs } from '../support/judges.js';
import { runFactor, seed } from '../support/property.js';
import { dropFlushBeforeSuperblock, miscountDataRef, reusePinnedSpace } from '../support/sabotage.js';
import { runAlone } from '../support/tasks.js';
import { varyConfiguration } from './configurations.js';
import { damageImages } from './damaged-images.js';
import { failDevice } from './device-failures.js';
import { JOBS } from '../../dist/testing/simulation/jobs.js';
import { killWriters } from './kills.js';
import { OPERATIONS } from './operations.js';
import { askLinux, askProgs } from './outside-judges.js';
import { cutPower } from './power-cuts.js';

/** Runs `count` seeds, and gives the number of cases. */
async function runSeeds(count, run, choices) {
  let cases = 0;
  for (let i = 0; i < Math.ceil(count * runFactor); i++) cases += await run(seed + 10 * i, choices);
  return cases;
}

describe('a power cut at every write and flush', () => {
  it('loses nothing, for every kind of operation', async () => {
    const opening = ['create', 'create', 'mkdir', ...Object.keys(OPERATIONS).filter((name) => !(name in JOBS))];
    expect(
      await runSeeds(2, cutPower, { scenario: 'small', layout: 'single', changes: { opening, steps: opening.length } }),
    ).toBeGreaterThan(50);
  });

  const beside = ['scrub', 'replaceDevice', 'resize', 'balance', 'defrag'];
  it.each(beside)('loses nothing while %s runs beside a writer, with every feature on', async (job) => {
    const opening = ['create', 'create', 'snapshot', job, 'write', 'create', 'snapshot', 'unlink'];
    const choices = { scenario: 'everything', changes: { opening, steps: opening.length }, cutAgain: 0 };
    expect(await runSeeds(1, cutPower, choices)).toBeGreaterThan(20);
  });

  it('loses nothing after fsyncs, also when recovery is cut', async () => {
    expect(
      await runSeeds(1, cutPower, { scenario: 'logging', layout: 'single', changes: { steps: 16 }, cutAgain: 1 }),
    ).toBeGreaterThan(50);
  });

  it('loses nothing on a volume that fills up', async () => {
    expect(await runSeeds(1, cutPower, { scenario: 'full', changes: { steps: 25 }, cutAgain: 0 })).toBeGreaterThan(30);
  });

  itWithProgs('leaves what btrfs check accepts', async () => {
    const choices = { scenario: 'small', layout: 'dup', changes: { steps: 25, jobFactor: 0 } };
    expect(await runSeeds(1, askProgs, choices)).toBeGreaterThan(2);
  });

  itWithLinux('leaves what Linux recovers to an allowed state', async () => {
    expect(
      await runSeeds(1, askLinux, { scenario: 'logging', layout: 'raid1', nth: 8, changes: { steps: 25 } }),
    ).toBeGreaterThan(2);
  });

  it('never leaves a joining device with a superblock that does not count it, which Linux would not find', async () => {
    const inspect = async (disks) => {
      const found = await Promise.all(disks.map((disk) => runAlone(findSuperblock(disk))));
      const counts = found.map(({ superblock }) => superblock.deviceCount);
      expect(counts).not.toEqual([2, 1]);
    };
    const changes = { steps: 1, opening: ['addDevice'] };
    expect(await runSeeds(4, cutPower, { scenario: 'small', layout: 'single', changes, inspect })).toBeGreaterThan(20);
  });
});

describe('the power-cut test notices', () => {
  // Without jobs and the check of the live mount, which would notice first.
  const plain = { scenario: 'small', layout: 'single', cutAgain: 0, cutsAlone: true, changes: { jobFactor: 0 } };
  const cuts = (choices) => runSeeds(5, cutPower, { ...plain, ...choices });

  it('a dropped flush before the superblock', async () => {
    dropFlushBeforeSuperblock();
    await expect(cuts()).rejects.toThrow(/a power cut at operation .*problem/);
  });

  it('a commit that is acknowledged and lost whole', async () => {
    // Each outcome is a valid volume, so only the comparison of files can object.
    const sabotage = (disks) => {
      for (const disk of disks)
        disk.inject('loseWrite', { times: Infinity, within: { offset: 1 << 16, length: 4096 } });
    };
    await expect(cuts({ sabotage, changes: { steps: 2, opening: ['create', 'sync'] } })).rejects.toThrow(
      /none of the states/,
    );
  });

  it('pinned space that is used again early', async () => {
    reusePinnedSpace();
    await expect(cuts()).rejects.toThrow(/a power cut at operation/);
  });

  it('a lost delayed ref', async () => {
    miscountDataRef(-1);
    await expect(cuts()).rejects.toThrow(/too many from/);
  });
});

it('keeps the last commit through a failure of every device call', async () => {
  expect(
    await runSeeds(1, failDevice, { layout: 'dup', changes: { steps: 12, opening: ['create', 'fsync', 'snapshot'] } }),
  ).toBeGreaterThan(30);
});

it('ends in a result or a BtrfsError on damaged images', async () => {
  expect(await runSeeds(2, damageImages, { images: 25 })).toBeGreaterThan(0);
});

it('gives the same files under every node size and cache size', async () => {
  expect(
    await runSeeds(1, varyConfiguration, {
      layout: 'single',
      changes: { bulk: 100, steps: 20, jobFactor: 0, opening: ['manyFiles', 'snapshot'] },
    }),
  ).toBeGreaterThan(14);
});

it('keeps what a writer acknowledged before it was killed', async () => {
  expect(await runSeeds(1, killWriters, { kills: 2 })).toBeGreaterThan(1);
});

it('has a soak command that repeats a seed', async () => {
  const { status, stdout } = await attempt(process.execPath, ['test/soak/run.js', '--only', 'images', '--seed', seed]);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^[1-9]\d+ damaged images \(1 seeds\); 0 seeds failed/)]);
});
