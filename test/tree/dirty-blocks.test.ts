import { expect, it } from 'vitest';
import { withVolume } from '../support/volume.js';

const CACHE = 2 ** 20;
const SETTINGS = { format: { nodeSize: '4K' }, options: { cacheSize: CACHE } };

it('lets dirty blocks take more than half of the cache only where changes come back to them', () =>
  withVolume(SETTINGS, async (fs) => {
    const peakOf = async (count, change) => {
      let peak = 0;
      for (let n = 0; n < count; n++) {
        await change(n);
        if (n % 10 === 0) peak = Math.max(peak, (await fs.stats()).cache.dirty / CACHE);
      }
      await fs.sync();
      return peak;
    };
    expect(await peakOf(300, (n) => fs.writeFile(`/${n}`, Buffer.alloc(2000)))).toBeLessThan(0.55);
    const peak = await peakOf(900, (n) => fs.utimes(`/${(n * 7) % 300}`, n, n));
    expect(peak).toBeGreaterThan(0.75);
    expect(peak).toBeLessThan(0.9);
  }));
