import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { bulk, KiB, leaveSparse, MiB, spaceOf } from '../support/churn.js';
import { listTree } from '../support/file-tree.js';
import { runFactor, seed } from '../support/property.js';
import { noise, withVolume } from '../support/volume.js';

const reclaiming = async (fs) => (await fs.stats()).queues.find(({ name }) => name === 'reclaim').depth;
const untilReclaimed = (fs) => expect.poll(() => reclaiming(fs), { timeout: 60_000 }).toBe(0);

describe('reclaim', () => {
  it('deletes empty groups without relocating them', () =>
    withVolume({ size: '96M', options: { reclaimThreshold: 50 } }, async (fs) => {
      await fs.writeFile('/file', bulk(40 * MiB));
      expect(await spaceOf(fs, 'data', 'groups')).toBeGreaterThan(3);
      await fs.unlink('/file');
      await fs.sync();
      await fs.mkdir('/next commit');
      expect([await spaceOf(fs, 'data', 'groups'), (await fs.stats()).reclaimed]).toEqual([1, 0]);
    }));

  it.each([0, 10, 50])('relocates groups that fall below a threshold of %d percent', (reclaimThreshold) =>
    withVolume({ size: '96M' }, async (fs) => {
      await fs.remount({ reclaimThreshold });
      await leaveSparse(fs, 54, 4);
      await untilReclaimed(fs);
      expect((await spaceOf(fs, 'data', 'groups')) <= 3).toBe(reclaimThreshold === 50);
      expect((await fs.stats()).reclaimed > 0).toBe(reclaimThreshold === 50);
      expect((await fs.readFile('/fill4')).equals(bulk(MiB))).toBe(true);
    }),
  );

  it.each(['filled', 'emptied'])('looks again at a queued group, which may have %s', (change) =>
    withVolume({ size: '96M', options: { reclaimThreshold: 50 } }, async (fs) => {
      const paths = Array.from({ length: 36 }, (_, i) => `/file${i}`);
      for (const path of paths) await fs.writeFile(path, bulk(MiB));
      await fs.sync();
      const kept = paths.filter((_, i) => i % 3 === 0);
      for (const path of paths) if (!kept.includes(path)) await fs.unlink(path);
      // Beginning commits, which queues the groups, and background work then waits for the end.
      await fs.transaction(async (tx) => {
        expect(await reclaiming(fs)).toBeGreaterThan(0);
        if (change === 'filled') await tx.writeFile('/more', bulk(24 * MiB));
        else for (const path of kept) await tx.unlink(path);
      });
      await untilReclaimed(fs);
      expect((await fs.stats()).reclaimed).toBe(0);
    }),
  );

  it('turns sparse data groups into room for metadata, in the call that needs it', () =>
    withVolume({ size: '64M' }, async (fs) => {
      const data = noise(256 * KiB);
      let count = 0;
      await expect(async () => {
        for (; ; count++) await fs.writeFile(`/fill${count}`, data);
      }).rejects.toMatchObject({ code: 'ENOSPC' });
      for (let i = 0; i < count; i++) if (i % 4 !== 0) await fs.unlink(`/fill${i}`);
      const room = await spaceOf(fs, 'metadata', 'size');
      const value = noise(15_000);
      for (let i = 0; i * value.length < room; i++) {
        await fs.writeFile(`/small${i}`, '');
        await fs.setxattr(`/small${i}`, 'user.large', value);
      }
      expect((await fs.stats()).reclaimed).toBeGreaterThan(0);

      // And the other way round.
      for (let i = 0; i * value.length < room; i++) if (i % 16 !== 0) await fs.unlink(`/small${i}`);
      await fs.writeFile('/large', bulk(count * 128 * KiB));
      expect(Object.keys(await listTree(fs))).toContain('/fill4');
    }));

  it('packs half-empty leaves for a call that would not fit, and keeps what a snapshot shares', () =>
    withVolume({ size: '16M', format: { nodeSize: '4K' } }, async (fs) => {
      const small = noise(700);
      await fs.writeFile('/shared', small);
      await fs.subvolumes.snapshot('/', '/snapshot');
      for (let i = 0; i < 1500; i++) await fs.writeFile(`/small${i}`, small);
      for (let i = 0; i < 1500; i += 2) await fs.unlink(`/small${i}`);
      const before = await spaceOf(fs, 'metadata');
      await expect(fs.writeFile('/large', bulk(12 * MiB))).rejects.toMatchObject({ code: 'ENOSPC' });
      expect(await spaceOf(fs, 'metadata')).toBeLessThan(0.75 * before);
      for (const path of ['/small777', '/snapshot/shared']) expect(await fs.readFile(path)).toEqual(small);
    }));
});

// RUNS=10 writes 50 times the volume, and adds larger ones. With two copies of its metadata, 70% of 24 MiB cannot fit.
const times = Math.min(5 * runFactor, 50);
const volumes = [
  [24, 'single'],
  [48, 'dup'],
  [96, 'dup'],
  [256, 'dup'],
].slice(0, runFactor < 10 ? 2 : 4);

it.each(volumes)(
  `meets no false ENOSPC in writing and deleting ${times} times %d MiB at 70% full, with %s metadata`,
  { timeout: 120_000 * runFactor },
  (mebibytes, metadata) =>
    withVolume({ size: mebibytes * MiB, format: { metadata } }, async (fs) => {
      const size = mebibytes * MiB;
      const [random, data] = [new SeededRandom(seed), bulk(size / 16)];
      const files = [];
      let [held, written] = [0, 0];
      for (let n = 0; written < times * size; n++) {
        // The mix drifts between large files and tiny ones, and the space must follow between data and metadata.
        const tiny = Math.floor((2 * written) / size) % 20 === 6 && random.chance(0.995);
        const length = Math.ceil(tiny ? random.below(2000) : data.length ** (0.5 + random.fraction() / 2));
        // A tiny file lies in metadata, of which there are two copies.
        const cost = length <= 2048 ? 2 * (length + 500) : length + 4 * KiB;
        while (held + cost > 0.7 * size) {
          const [victim] = files.splice(random.below(files.length), 1);
          await fs.unlink(victim.path);
          held -= victim.cost;
        }
        await fs.writeFile(`/f${n}`, data.subarray(0, length));
        files.push({ path: `/f${n}`, cost });
        held += cost;
        written += length;
      }
      expect(await fs.readdir('/')).toHaveLength(files.length);
    }),
);
