import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { holds } from '../support/property.js';
import { finish } from '../support/volume.js';
import { expectedInodes, expectedMap, scanEverything } from './brute-force.js';
import { apply, deepVolume, FILES, quiesce, SECTOR, steps } from './workload.js';

async function compareFiles({ fs, subvolumes }, truth) {
  for (const home of subvolumes) {
    const { id: root } = await fs.subvolumes.get(home);
    for (const name of FILES) {
      const { ino: inode } = await fs.stat(`${home}/${name}`);
      const map = await fs.fiemap(`${home}/${name}`).toArray();
      deepStrictEqual(map, expectedMap(truth, root, inode));
      deepStrictEqual(await fs.backrefs.paths(root, inode), [`/${name}`]);
      for (const { address, offset } of map.filter(({ address }) => address !== 0)) {
        const places = await fs.backrefs.inodes(address);
        expect(places.some((place) => place.root === root && place.inode === inode && place.offset === offset)).toBe(
          true,
        );
      }
    }
  }
}

async function compareExtents({ fs }, truth) {
  const extents = [...truth.extents.values()].sort((a, b) => a.address - b.address);
  const described = extents.map(({ address, length, level, roots, references }) => ({
    ...{ address, length, roots: roots.filter((id) => id > 0), references },
    ...(level === undefined ? {} : { level }),
  }));
  deepStrictEqual(await fs.backrefs.extents().toArray(), described);
  for (const [index, extent] of extents.entries()) {
    const { address, length, level } = extent;
    deepStrictEqual(await fs.backrefs.roots(address + length - 1), described[index].roots);
    if (level !== undefined) continue;
    deepStrictEqual(await fs.backrefs.inodes(address, { ignoreOffset: true }), expectedInodes(extent));
    for (let position = 7; position < length; position += 5 * SECTOR) {
      deepStrictEqual(await fs.backrefs.inodes(address + position), expectedInodes(extent, position));
    }
    if (!truth.extents.has(address + length)) {
      await expect(fs.backrefs.roots(address + length)).rejects.toMatchObject({ code: 'ENOENT' });
    }
  }
}

async function compareAll(volume) {
  const truth = await scanEverything(volume.fs);
  await compareFiles(volume, truth);
  await compareExtents(volume, truth);
  return truth;
}

describe('queries after random operations', () => {
  it('equal a scan of every tree, before and after the commit', async () => {
    const formats = fc.constantFrom({}, { features: { skinnyMetadata: false, noHoles: false } });
    let sharedNodes = 0;
    const property = fc.asyncProperty(formats, steps, async (format, script) => {
      const volume = await deepVolume(format);
      for (const [index, step] of script.entries()) {
        await apply(volume, step);
        if (index % 12 !== 6 && index < script.length - 1) continue;
        await quiesce(volume.fs);
        await compareAll(volume);
      }
      await volume.fs.sync();
      const { extents } = await compareAll(volume);
      sharedNodes += [...extents.values()].filter(({ level, roots }) => level > 0 && roots.length > 1).length;
      await finish(volume.fs, volume.device);
    });
    await holds(property, 6, { endOnFailure: true });
    expect(sharedNodes).toBeGreaterThan(0);
  });
});
