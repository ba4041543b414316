import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { contextOf } from '../../src/api/context.js';
import { ready } from '../../src/task/task.js';
import { holds } from '../support/property.js';
import { finish, mountForTest, noise, withVolume } from '../support/volume.js';
import { expectedInodes, expectedMap, scanEverything } from '../support/brute-force.js';
import { apply, deepVolume, FILES, quiesce, SECTOR, steps } from '../support/query-workload.js';
import { asWriter } from '../support/tasks.js';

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
        if (index === 20) await volume.fs.balance();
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

describe('backrefs', () => {
  const firstAddress = async (fs, path) => (await fs.fiemap(path).toArray())[0].address;

  it('name only living subvolumes at each step of a deletion', async () => {
    const { fs, device } = await deepVolume();
    for (let i = 0; i < 500; i++) await fs.writeFile(`/s0/more-${i}`, noise(i % 2 ? 2000 : 3000));
    const { id } = await fs.subvolumes.snapshot('/s0', '/heir');
    for (let i = 0; i < 500; i += 40) await fs.chmod(`/s0/more-${i}`, 0o600);
    const { cleaner } = contextOf(fs).mount;
    const owned = async () => (await fs.backrefs.extents().toArray()).filter(({ references }) => references.length > 0);
    const expected = (await owned()).map((extent) => ({
      ...{ ...extent, roots: [id] },
      references: extent.references.filter(({ root }) => root === id),
    }));
    await Promise.all([fs.subvolumes.delete('/s0'), asWriter(fs, () => ready(cleaner.stop()))]);
    let stepsTaken = 0;
    do {
      await fs.sync();
      // New blocks take the places of those that have been dropped.
      for (let i = 0; i < 100; i++) await fs.writeFile(`/${stepsTaken}-${i}`, noise(2000));
      deepStrictEqual(await owned(), expected);
      stepsTaken++;
    } while (await asWriter(fs, (writer) => cleaner.step(writer)));
    expect(stepsTaken).toBeGreaterThan(2);
    await finish(fs, device);
  });

  it('see no half of a change beside a writer, with more owners than an extent item holds', () =>
    withVolume({ format: { nodeSize: 4096 } }, async (fs) => {
      await fs.writeFile('/0', noise(SECTOR));
      await fs.sync();
      const address = await firstAddress(fs, '/0');
      const counts = [];
      const ask = async () => counts.push((await fs.backrefs.inodes(address)).length);
      const calls = [];
      for (let i = 1; i <= 200; i++) {
        const change = fs.reflink('/0', `/${i}`);
        calls.push(change, change.then(ask), i % 50 === 0 && fs.sync());
      }
      await Promise.all(calls);
      expect(counts).toEqual(counts.toSorted((a, b) => a - b));
      expect(counts.every((count, i) => count >= i + 2)).toBe(true);
      expect(new Set(counts).size).toBeGreaterThan(10);
      for (let i = 1; i <= 200; i++) await fs.unlink(`/${i}`);
      expect(await fs.backrefs.inodes(address)).toEqual([{ root: 5, inode: 257, offset: 0 }]);
      expect((await fs.fiemap('/0').toArray())[0].flags).toBe(1);
    }));

  it('give every hard link, also those in extended refs', () =>
    withVolume({ format: { nodeSize: 4096 } }, async (fs) => {
      await fs.mkdir('/a/b', { recursive: true });
      const paths = ['/\udcff', ...Array.from({ length: 40 }, (_, i) => `/a/b/${String(i).padEnd(200, '-')}`)];
      await fs.writeFile(paths[0], '');
      for (const path of paths.slice(1)) await fs.link(paths[0], path);
      const { ino } = await fs.stat(paths[0]);
      expect((await fs.backrefs.paths(5, ino)).sort()).toEqual(paths.toSorted());
      expect(await fs.backrefs.paths(5, 256)).toEqual(['/']);
      for (const [root, inode] of [
        [5, 9999],
        [9999, 256],
        [2, 256],
      ]) {
        await expect(fs.backrefs.paths(root, inode)).rejects.toMatchObject({ code: 'ENOENT' });
      }
      await expect(fs.backrefs.inodes(2 ** 50)).rejects.toMatchObject({ code: 'ENOENT' });
      await expect(fs.backrefs.inodes(0.5)).rejects.toMatchObject({ code: 'ERR_OUT_OF_RANGE' });
      await expect(fs.backrefs.roots(1n)).rejects.toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
      await expect(fs.backrefs.inodes(0, { ignore_offset: true })).rejects.toThrow(/did you mean 'ignoreOffset'/);
    }));

  it.each([
    ['dup', 1, 2],
    ['raid0', 3, 1],
    ['raid1c3', 3, 3],
    ['raid10', 4, 2],
    ['raid6', 5, 1],
  ])('lead from an address to its bytes on the devices and back, with %s', async (data, count, copies) => {
    const devices = Array.from({ length: count }, () => new MemoryDevice('256M'));
    await mkfs(devices, { data });
    const fs = await mountForTest(devices);
    const contents = noise(1 << 20);
    await fs.writeFile('/file', contents);
    await fs.sync();
    for (let offset = 0; offset < contents.length; offset += 11 * SECTOR) {
      const [extent] = await fs.fiemap('/file', { start: offset, length: 1 }).toArray();
      const address = extent.address + offset - extent.offset;
      const places = await fs.backrefs.toDevice(address);
      expect(places).toHaveLength(copies);
      for (const place of places) {
        const bytes = Buffer.alloc(512);
        await devices[place.device - 1].read(bytes, place.offset);
        expect(bytes.equals(contents.subarray(offset, offset + 512))).toBe(true);
        expect(await fs.backrefs.fromDevice(place.device, place.offset + 5)).toBe(address + 5);
      }
    }
    await expect(fs.backrefs.fromDevice(1, 0)).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(fs.backrefs.fromDevice(9, 0)).rejects.toMatchObject({ code: 'ENODEV' });
    await expect(fs.backrefs.toDevice(2 ** 50)).rejects.toMatchObject({ code: 'ENOENT' });
    await finish(fs, devices);
  });
});
