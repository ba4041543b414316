import * as host from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { assertInvariants } from 'btrfs-ts/testing';
import { nameHash } from '../../src/format/dir-item.js';
import { itWithLinux, btrfs, btrfsCheck, saveImage, tempPath, withLinuxMount } from '../support/judges.js';
import { codeOf } from '../support/outcomes.js';
import { finish, mountForTest, newVolume, withVolume } from '../support/volume.js';

/** Names of one length with one CRC32C, whatever its seed: swapping a colliding block for its twin changes nothing. */
function collidingNames(count, blocks) {
  const nameOf = (bits) =>
    Array.from({ length: blocks }, (_, i) => ((bits >> i) & 1 ? 'vrsvxkqp' : 'edknxurb')).join('');
  return Array.from({ length: count }, (_, bits) => nameOf(bits));
}

/** Makes names until one is refused. */
async function makeUntilRefused(names, make) {
  for (const [made, name] of names.entries()) {
    const code = await codeOf(make(name));
    if (code !== 'ok') return { made, code };
  }
  return { made: names.length };
}

describe('hard links', () => {
  it('number up to 65,535', async () => {
    const { fs, device } = await newVolume();
    await fs.writeFile('/0', 'shared');
    for (let i = 1; i < 65_535; i++) await fs.link('/0', `/${i}`);
    expect(await codeOf(fs.link('/0', '/more'))).toBe('EMLINK');
    await fs.rename('/65534', '/7.moved');
    await fs.unlink('/3');
    await fs.link('/7.moved', '/more');
    expect((await fs.stat('/more')).nlink).toBe(65_535);
    await fs.unmount();
    // btrfs check takes minutes over this many names of one file. It judges the next test.
    await assertInvariants(device);
  });

  itWithLinux('move to extended refs, which Linux can remove, as we can those of Linux', async () => {
    const { fs, device } = await newVolume({ format: { nodeSize: 4096 } });
    const names = [...Array.from({ length: 60 }, (_, i) => `${i}`.padEnd(200, '-')), ...collidingNames(8, 20)];
    await fs.writeFile('/file', 'shared');
    for (const name of names) await fs.link('/file', `/${name}`);
    await finish(fs, device);
    const image = tempPath();
    await saveImage(device, image);
    expect(await btrfs('inspect-internal', 'dump-tree', '-t', 'fs', image)).toContain('INODE_EXTREF');
    await withLinuxMount(device, '', async (top) => {
      await host.mkdir(`${top}/d`);
      for (const name of names) await host.rename(`${top}/${name}`, `${top}/d/${name}`);
    });
    const again = await mountForTest(device);
    for (const name of names.reverse()) await again.unlink(`/d/${name}`);
    expect((await again.stat('/file')).nlink).toBe(1);
    await finish(again, device);
  });

  it('end with EMLINK where the volume has no extended refs', () =>
    withVolume({ format: { nodeSize: 4096, features: { extendedRefs: false } } }, async (fs) => {
      await fs.writeFile('/file', '');
      const names = Array.from({ length: 30 }, (_, i) => `${i}`.padEnd(200, '-'));
      expect(await makeUntilRefused(names, (name) => fs.link('/file', `/${name}`))).toEqual({
        made: 18,
        code: 'EMLINK',
      });
    }));
});

describe('names with one hash', () => {
  itWithLinux('share an item until it is full, at the count where Linux stops too', async () => {
    const names = collidingNames(64, 20);
    expect(new Set(names.map((name) => nameHash(Buffer.from(name)))).size).toBe(1);
    const { fs, device } = await newVolume({ format: { nodeSize: 4096 } });
    const ours = await makeUntilRefused(names, (name) => fs.writeFile(`/${name}`, name));
    expect(ours.code).toBe('EOVERFLOW');
    await fs.writeFile('/other', '');
    expect(await codeOf(fs.rename('/other', `/${names[63]}`))).toBe('EOVERFLOW');
    await fs.unlink(`/${names[5]}`);
    await fs.rename('/other', `/${names[5]}`);
    await finish(fs, device);
    await withLinuxMount(device, '', async (top) => {
      expect(await host.readFile(`${top}/${names[ours.made - 1]}`, 'utf8')).toBe(names[ours.made - 1]);
      expect(await codeOf(host.rename(`${top}/${names[0]}`, `${top}/${names[63]}`))).toBe('EOVERFLOW');
      for (const name of names.slice(0, ours.made)) await host.unlink(`${top}/${name}`);
    });
    await btrfsCheck(device);
  });
});

describe('paths', () => {
  it('follow 40 symlinks, and no more', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/0', 'end');
      for (let i = 1; i <= 41; i++) await fs.symlink(`${i - 1}`, `/${i}`);
      expect([await fs.readFile('/40', 'utf8'), await codeOf(fs.readFile('/41'))]).toEqual(['end', 'ELOOP']);
    }));

  it('never lead out of the volume or of the mounted subvolume', async () => {
    const { fs: whole, device } = await newVolume();
    await whole.subvolumes.create('/inner');
    await whole.writeFile('/outside', '');
    await whole.symlink('../../..', '/inner/up');
    await whole.symlink('/outside', '/inner/absolute');
    await whole.unmount();
    const fs = await mountForTest(device, { subvolume: 'inner' });
    expect([await fs.realpath('/up/../up'), await codeOf(fs.stat('/absolute'))]).toEqual(['/', 'ENOENT']);
    await finish(fs, device);
  });

  it('hold names of 255 bytes, and any bytes', () =>
    withVolume({}, async (fs) => {
      const bytes = Buffer.from([0x2f, 0xff, 0x61, 0xc3]);
      await fs.writeFile(bytes, 'found');
      expect(await fs.readdir('/')).toEqual(['\udcffa\udcc3']);
      expect(await fs.readdir('/', 'buffer')).toEqual([bytes.subarray(1)]);
      expect(await fs.readFile('\udcffa\udcc3', 'utf8')).toBe('found');
      const codes = [fs.mkdir('x'.repeat(255)), fs.mkdir('é'.repeat(128)), fs.stat('./'.repeat(2048))].map(codeOf);
      expect(await Promise.all(codes)).toEqual(['ok', 'ENAMETOOLONG', 'ENAMETOOLONG']);
    }));
});

describe('across subvolumes', () => {
  it('only a subvolume moves, and data is shared', () =>
    withVolume({}, async (fs) => {
      for (const path of ['/a', '/b', '/a/inner']) await fs.subvolumes.create(path);
      await fs.writeFile('/a/inner/file', 'x'.repeat(10_000));
      await fs.mkdir('/a/directory');
      const refused = [
        fs.link('/a/inner/file', '/b/x'),
        fs.rename('/a/inner/file', '/b/x'),
        fs.rename('/a/directory', '/b/x'),
      ];
      expect(await Promise.all(refused.map(codeOf))).toEqual(['EXDEV', 'EXDEV', 'EXDEV']);
      await fs.rename('/a/inner', '/b/moved');
      await fs.reflink('/b/moved/file', '/a/copy');
      await fs.rm('/b', { recursive: true });
      expect((await fs.subvolumes.list()).map(({ path }) => path)).toEqual(['/a']);
      expect(await fs.readFile('/a/copy', 'utf8')).toBe('x'.repeat(10_000));
    }));
});
