import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ItemType } from '../../src/format/constants.js';
import { findBlocks } from '../support/damage.js';
import { holds } from '../support/property.js';
import { mountForTest, newVolume, withVolume } from '../support/volume.js';

const COUNT = 3000;
/** Their hashes are spread evenly, unlike those of names that count up. */
const pathOf = (n) => `/directory/${(Math.imul(n, 0x9e3779b1) >>> 0).toString(36)}`;

async function largeDirectory() {
  const { fs, device } = await newVolume({ format: { nodeSize: 4096, metadata: 'single' } });
  await fs.mkdir('/directory');
  for (let n = 0; n < COUNT; n++) await fs.writeFile(pathOf(n), 'x'.repeat(n % 50));
  await fs.unmount();
  return device;
}

async function visitAll(device, options) {
  const fs = await mountForTest(device, { readOnly: true, ...options });
  for (let n = 0; n < COUNT; n++) {
    expect([(await fs.stat(pathOf(n))).size, (await fs.readFile(pathOf(n))).length]).toEqual([n % 50, n % 50]);
  }
  const { misses } = (await fs.stats()).cache;
  await fs.unmount();
  return misses;
}

describe('names that are visited in the order of their making', () => {
  it('cost about one reading of the tree, however small the cache', async () => {
    const device = await largeDirectory();
    expect(await visitAll(device, { cacheSize: '128K' })).toBeLessThan((await findBlocks([device])).blocks.length);
  });

  it('are found although the index of their directory is damaged', async () => {
    const device = await largeDirectory();
    const indexes = (await findBlocks([device])).blocks.filter(({ block: leaf }) => {
      return (
        leaf.level === 0 && leaf.count > 0 && [0, leaf.count - 1].every((n) => leaf.type(n) === ItemType.DIR_INDEX)
      );
    });
    expect(indexes.length).toBeGreaterThan(20);
    for (const { offset } of indexes.slice(10, 12)) await device.write(new Uint8Array(4096), offset);
    await visitAll(device);
  });

  it('lead to the right file after any change, and in twin directories and snapshots', async () => {
    const [name, place] = [fc.nat(7), fc.constantFrom('/one/a', '/one/b', '/two/a', '/two/b')];
    const step = fc.record({
      place,
      from: name,
      to: name,
      change: fc.constantFrom('none', 'none', 'unlink', 'rename'),
    });
    await withVolume({}, async (fs) => {
      await fs.subvolumes.create('/original');
      for (const directory of ['a', 'b']) {
        await fs.mkdir(`/original/${directory}`);
        for (let n = 0; n < 8; n++) await fs.writeFile(`/original/${directory}/${n}`, `${directory}${n}`);
      }
      const property = fc.asyncProperty(fc.array(step, { size: 'medium' }), async (steps) => {
        for (const top of ['/one', '/two']) await fs.subvolumes.snapshot('/original', top);
        const changed = new Map();
        const contentsOf = (path) => (changed.has(path) ? changed.get(path) : path.slice(-3).replace('/', ''));
        for (const { place, from, to, change } of steps) {
          const [source, target] = [`${place}/${from}`, `${place}/${to}`];
          if (change !== 'none' && from !== to && contentsOf(source) !== 'ENOENT') {
            await fs[change](source, ...(change === 'rename' ? [target] : []));
            if (change === 'rename') changed.set(target, contentsOf(source));
            changed.set(source, 'ENOENT');
          }
          for (let n = Math.min(from, to); n <= Math.max(from, to); n++) {
            const path = `${place}/${n}`;
            expect(await fs.readFile(path, 'utf8').catch(({ code }) => code), path).toBe(contentsOf(path));
          }
        }
      });
      await holds(
        property.afterEach(() => Promise.all(['/one', '/two'].map((top) => fs.subvolumes.delete(top)))),
        100,
      );
    });
  });
});
