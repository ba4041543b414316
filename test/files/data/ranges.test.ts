import * as host from 'node:fs/promises';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { mkfs } from 'btrfs-ts';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { btrfsCheck, describeWithLinux, run, withLinuxMount } from '../../support/judges.js';
import { withFile } from '../../support/file-tree.js';
import { codeOf } from '../../support/outcomes.js';
import { holds } from '../../support/property.js';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../../support/volume.js';

const [SECTOR, MiB, GiB] = [4096, 2 ** 20, 2 ** 30];

async function addressesOf(fs, path) {
  await fs.sync();
  return (await fs.fiemap(path).toArray()).map(({ address }) => address);
}

describe('the ranges of a file', () => {
  const size = fc.oneof(
    fc.nat(6 * SECTOR),
    fc.nat(6).map((count) => count * SECTOR),
    fc.nat(200_000),
  );
  const kind = fc.constantFrom('write', 'write', 'truncate', 'allocate', 'punchHole', 'zeroRange', 'sync', 'snapshot');
  const steps = fc.array(
    fc.tuple(
      kind,
      size,
      size.map((length) => length || 1),
      fc.boolean(),
    ),
    { maxLength: 14, size: 'max' },
  );

  /** What `seek` calls data, and zeros elsewhere. */
  async function copyBySeeking(handle, length) {
    const copy = Buffer.alloc(length);
    const nextData = (from) => handle.seek(from, 'data').catch(({ code }) => void expect(code).toBe('ENXIO'));
    for (let start = await nextData(0), end; start !== undefined; start = await nextData(end)) {
      end = await handle.seek(start, 'hole');
      await handle.read(copy, start, end - start, start);
    }
    return copy;
  }

  it.each([
    ['by default', {}],
    ['with compression, and hole items', { format: { features: { noHoles: false } }, options: { compress: 'lzo' } }],
    ['with nodatacow', {}, true],
  ])('hold what a buffer would, %s', (_, settings, nodatacow = false) =>
    withVolume(settings, async (fs) => {
      let count = 0;
      const property = fc.asyncProperty(steps, async (list) => {
        const top = `/${count++}`;
        await fs.subvolumes.create(top);
        await fs.setFlags(top, { nodatacow });
        const snapshots = new Map();
        let model = Buffer.alloc(0);
        await withFile(fs, `${top}/file`, 'w+', async (handle) => {
          for (const [name, offset, length, keepSize] of list) {
            const grows = name === 'write' || (!keepSize && (name === 'allocate' || name === 'zeroRange'));
            model = Buffer.concat(
              [model],
              name === 'truncate' ? offset : Math.max(model.length, grows ? offset + length : 0),
            );
            if (name === 'write') await handle.write(model, offset, prose(length, offset).copy(model, offset), offset);
            else if (name === 'snapshot') snapshots.set((await fs.subvolumes.snapshot(top, `/${count++}`)).path, model);
            else await handle[name](offset, length, { keepSize });
            if (name === 'punchHole' || name === 'zeroRange') model.subarray(offset, offset + length).fill(0);
            expect(model.equals(await copyBySeeking(handle, (await handle.stat()).size))).toBe(true);
          }
        });
        await fs.sync();
        for (const [path, data] of snapshots.set(top, model))
          expect(data.equals(await fs.readFile(`${path}/file`))).toBe(true);
      });
      await holds(property, 12);
    }),
  );

  it('are found by seek, before and after they are written out', () =>
    withVolume({}, (fs) =>
      withFile(fs, '/file', 'w+', async (handle) => {
        await handle.write(noise(3 * SECTOR), 0, 3 * SECTOR, 2 * SECTOR);
        await handle.punchHole(3 * SECTOR, SECTOR);
        await handle.truncate(10 * SECTOR + 1);
        for (const step of [() => {}, () => handle.sync(), () => handle.allocate(0, 8 * SECTOR)]) {
          await step();
          const found = [
            [0, 'hole'],
            [0, 'data'],
            [2, 'hole'],
            [3, 'data'],
            [4, 'hole'],
          ].map(([at, whence]) => handle.seek(at * SECTOR, whence));
          expect(await Promise.all(found)).toEqual([0, 2, 3, 4, 5].map((at) => at * SECTOR));
          expect([
            await codeOf(handle.seek(5 * SECTOR, 'data')),
            await codeOf(handle.seek(10 * SECTOR + 1, 'hole')),
          ]).toEqual(['ENXIO', 'ENXIO']);
        }
      }),
    ));

  it('can be written on a full volume once they are preallocated', () =>
    withVolume({ size: '64M' }, (fs) =>
      withFile(fs, '/file', 'w+', async (handle) => {
        await handle.allocate(0, 4 * MiB, { keepSize: true });
        expect(await handle.stat()).toMatchObject({ size: 0, blocks: (4 * MiB) / 512 });
        expect(await codeOf(handle.allocate(0, GiB))).toBe('ENOSPC');
        while ((await codeOf(fs.appendFile('/filler', Buffer.alloc(MiB)))) === 'ok');
        await handle.writeFile(noise(4 * MiB), { flush: true });
        expect(noise(4 * MiB).equals(await fs.readFile('/file'))).toBe(true);
      }),
    ));

  it('are read from the device in a few large requests', async () => {
    const disk = new SimulatedDisk('256M');
    await mkfs(disk);
    const fs = await mountForTest(disk);
    await fs.writeFile('/file', noise(8 * MiB), { flush: true });
    const before = disk.counts.reads;
    expect(noise(8 * MiB).equals(await fs.readFile('/file'))).toBe(true);
    expect(disk.counts.reads - before).toBeGreaterThan(0);
    expect(disk.counts.reads - before).toBeLessThanOrEqual(16);
    await finish(fs, disk);
  });
});

describe('sharing', () => {
  it('is how copyFile, cp and reflink copy, also between subvolumes', () =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/s');
      await fs.writeFile('/s/file', noise(100_000));
      await fs.copyFile('/s/file', '/copy');
      await fs.cp('/s', '/tree', { recursive: true });
      await fs.reflink('/s/file', '/clone');
      const original = await addressesOf(fs, '/s/file');
      for (const path of ['/copy', '/tree/file', '/clone']) expect(await addressesOf(fs, path)).toEqual(original);
      await fs.writeFile('/copy', 'changed', { flag: 'r+' });
      expect(await fs.readFile('/s/file')).toEqual(noise(100_000));
    }));

  it('gives way to copying between a file with checksums and one without, unless it is forced', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/file', noise(100_000), { mode: 0o700 });
      await fs.setFlags('/', { nodatacow: true });
      expect(await codeOf(fs.copyFile('/file', '/copy', fs.constants.COPYFILE_FICLONE_FORCE))).toBe('EINVAL');
      expect([await codeOf(fs.reflink('/file', '/copy')), await fs.readdir('/')]).toEqual(['EINVAL', ['file']]);
      await fs.copyFile('/file', '/copy');
      expect([await fs.readFile('/copy'), (await fs.stat('/copy')).mode]).toEqual([noise(100_000), 0o100700]);
    }));

  it('by dedupe needs equal bytes, and leaves the times', () =>
    withVolume({}, async (fs) => {
      const data = noise(MiB + 5000);
      await fs.writeFile('/a', data);
      await fs.writeFile('/same', data);
      await fs.writeFile('/other', Buffer.concat([data.subarray(0, -1), Buffer.of(data.at(-1) ^ 1)]));
      await fs.utimes('/same', 1, 1);
      expect([await fs.dedupe('/a', '/same'), await fs.dedupe('/a', '/other')]).toEqual([data.length, 0]);
      expect(await addressesOf(fs, '/same')).toEqual(await addressesOf(fs, '/a'));
      expect(await addressesOf(fs, '/other')).not.toEqual(await addressesOf(fs, '/a'));
      expect((await fs.stat('/same')).mtimeMs).toBe(1000);
      expect(await fs.dedupe('/a', '/other', { sourceOffset: 0, targetOffset: 0, length: 10_000 })).toBe(2 * SECTOR);
    }));

  it.each([
    ['nothing', async () => {}],
    ['a snapshot', (fs) => fs.subvolumes.snapshot('/', '/shared').then(() => '/shared/file')],
    ['a reflink', (fs) => fs.reflink('/file', '/shared').then(() => '/shared')],
  ])('by %s decides whether a nodatacow write goes in place', (_, share) =>
    withVolume({}, async (fs) => {
      await fs.setFlags('/', { nodatacow: true });
      await fs.writeFile('/file', noise(8 * SECTOR));
      const [before] = await addressesOf(fs, '/file');
      const shared = await share(fs);
      await fs.writeFile('/file', noise(8 * SECTOR, 2), { flag: 'r+' });
      expect((await addressesOf(fs, '/file'))[0] === before).toBe(!shared);
      expect(await fs.readFile('/file')).toEqual(noise(8 * SECTOR, 2));
      if (shared) expect(await fs.readFile(shared)).toEqual(noise(8 * SECTOR));
    }),
  );
});

describeWithLinux('small inputs that broke other implementations', () => {
  async function writeSparse(files, path) {
    await withFile(files, path, 'w', async (handle) => {
      for (const position of [0, 70_000]) await handle.write(noise(5000), 0, 5000, position);
      await handle.truncate(200_001);
    });
    await withFile(files, `${path}.far`, 'w', (handle) => handle.write(noise(5000), 0, 5000, 5 * GiB - 100));
  }

  async function expectSparse(files, path) {
    const expected = Buffer.alloc(200_001);
    for (const position of [0, 70_000]) expected.set(noise(5000), position);
    expect(expected.equals(await files.readFile(path))).toBe(true);
    const far = await withFile(files, `${path}.far`, 'r', (handle) =>
      handle.read(Buffer.alloc(9000, 1), 0, 9000, 5 * GiB - 200),
    );
    expect(far.buffer.subarray(0, far.bytesRead)).toEqual(Buffer.concat([Buffer.alloc(100), noise(5000)]));
  }

  it.each([true, false])('sparse files pass both ways, with noHoles %s', async (noHoles) => {
    const { fs, device } = await newVolume({ format: { features: { noHoles } } });
    await writeSparse(fs, '/ours');
    await finish(fs, device);
    await withLinuxMount(device, '', async (top) => {
      await expectSparse(host, `${top}/ours`);
      await writeSparse(host, `${top}/theirs`);
      await host.rm(`${top}/ours.far`);
    });
    const again = await mountForTest(device);
    await expectSparse(again, '/theirs');
    await again.rm('/theirs.far');
    await finish(again, device);
  });

  it('Linux deletes our shared extent, and punches the middle out of our 40 MiB', async () => {
    const { fs, device } = await newVolume({ size: '512M' });
    const large = noise(40 * MiB);
    await fs.writeFile('/large', large);
    await fs.writeFile('/first', noise(MiB));
    await fs.reflink('/first', '/second');
    await finish(fs, device);
    await withLinuxMount(device, '', async (top) => {
      await run('fallocate', ['--punch-hole', '--offset', 15 * MiB, '--length', 10 * MiB, `${top}/large`]);
      for (const name of ['first', 'second']) await host.unlink(`${top}/${name}`);
      await run('sync', ['--file-system', top]);
      await host.writeFile(`${top}/still-writable`, '');
      expect(large.fill(0, 15 * MiB, 25 * MiB).equals(await host.readFile(`${top}/large`))).toBe(true);
    });
    await btrfsCheck(device);
  });
});
