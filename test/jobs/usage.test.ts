import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { holds } from '../support/property.js';
import { finish, noise, prose, withVolume } from '../support/volume.js';
import { scanEverything } from '../support/brute-force.js';
import { apply, deepVolume, steps } from '../support/query-workload.js';

const KiB = 1024;

async function usedByFiles(fs) {
  const used = { data: 0, metadata: 0 };
  for (const { length, level, roots } of (await scanEverything(fs)).extents.values()) {
    if (roots.some((root) => root >= 256)) used[level === undefined ? 'data' : 'metadata'] += length;
  }
  return used;
}

describe('freeableSpace', () => {
  it('gives what deleting the subvolumes then frees', async () => {
    const property = fc.asyncProperty(steps, fc.nat(), async (script, mask) => {
      const volume = await deepVolume();
      const { fs } = volume;
      for (const step of [{ kind: 'snapshot', in: 0 }, ...script]) await apply(volume, step);
      const chosen = volume.subvolumes.filter((_, index) => index === 0 || (mask >> index) & 1);
      const foretold = await fs.freeableSpace(chosen);
      await fs.subvolumes.sync();
      const before = await usedByFiles(fs);
      for (const path of chosen) await fs.subvolumes.delete(path);
      await fs.subvolumes.sync();
      const after = await usedByFiles(fs);
      expect(foretold).toEqual({ data: before.data - after.data, metadata: before.metadata - after.metadata });
      await finish(fs, volume.device);
    });
    await holds(property, 4, { endOnFailure: true });
  });

  it('refuses what is not a list of subvolumes', () =>
    withVolume({}, async (fs) => {
      await fs.mkdir('/plain');
      await expect(fs.freeableSpace(['/plain'])).rejects.toMatchObject({ code: 'EINVAL', path: '/plain' });
      await expect(fs.freeableSpace([999])).rejects.toMatchObject({ code: 'ENOENT' });
      await expect(fs.freeableSpace('/')).rejects.toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
      expect(await fs.freeableSpace([])).toEqual({ data: 0, metadata: 0 });
    }));
});

describe('diskUsage', () => {
  it('counts hard links once, shared bytes once, nested subvolumes, and compression', () =>
    withVolume({ options: { compress: 'zstd' } }, async (fs) => {
      await fs.mkdir('/top/inner', { recursive: true });
      await fs.subvolumes.create('/top/nested');
      await fs.writeFile('/top/alone', noise(64 * KiB));
      await fs.link('/top/alone', '/top/inner/link');
      await fs.writeFile('/top/inner/original', noise(32 * KiB));
      await fs.reflink('/top/inner/original', '/top/nested/clone');
      await fs.writeFile('/top/inline', noise(100));
      await fs.symlink('/text', '/top/symlink');
      await fs.writeFile('/text', prose(256 * KiB));
      const stored = 96 * KiB + 100;
      expect(await fs.diskUsage('/top')).toEqual({
        ...{ files: 4, total: 128 * KiB, exclusive: 64 * KiB, shared: 32 * KiB },
        ...{ uncompressed: stored, compressed: stored },
      });
      const text = await fs.diskUsage('/top/symlink');
      const extents = await fs.fiemap('/text').toArray();
      const sizes = await Promise.all(extents.map(async ({ address }) => (await fs.backrefs.extent(address)).length));
      expect(text).toMatchObject({ total: 256 * KiB, uncompressed: 256 * KiB, compressed: sizes[0] + sizes[1] });
      expect(text.compressed).toBeLessThan(64 * KiB);
      await expect(fs.diskUsage('/none')).rejects.toMatchObject({ code: 'ENOENT', path: '/none' });
      await expect(fs.diskUsage('/', { signal: AbortSignal.abort() })).rejects.toMatchObject({ name: 'AbortError' });
    }));
});
