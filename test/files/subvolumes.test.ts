import * as host from 'node:fs/promises';
import { withTrees } from 'btrfs-ts/internals';
import { openImage } from 'btrfs-ts/node';
import { describe, expect, it, vi } from 'vitest';
import { listTree } from '../support/file-tree.js';
import { btrfs, btrfsCheck, describeWithLinux, run } from '../support/judges.js';
import { saveImage, tempPath, withLinuxMount } from '../support/judges.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const SMALL_NODES = { nodeSize: '4K', metadata: 'single' };
const DATA = noise(4096);

/** A leaf for each file or two. */
async function addFiles(fs, top, count, step = 1) {
  for (let n = 0; n < count; n += step) await fs.writeFile(`${top}/${n}`, DATA.subarray(0, n % 10 ? 2000 : 4096));
}

it('lists subvolumes and snapshots with their lineage', async () => {
  await withVolume({}, async (fs) => {
    await fs.mkdir('/dir');
    const first = await fs.subvolumes.create('/dir/first');
    const second = await fs.subvolumes.snapshot('/dir/first', '/second', { readOnly: true });
    const third = await fs.subvolumes.snapshot('/second', '/dir/first/third');
    expect(await fs.subvolumes.list()).toEqual([
      { id: 256, path: '/dir/first', readOnly: false, uuid: first.uuid },
      { id: 257, path: '/second', readOnly: true, uuid: second.uuid, parentUuid: first.uuid },
      { id: 258, path: '/dir/first/third', readOnly: false, uuid: third.uuid, parentUuid: second.uuid },
    ]);
    await expect(fs.writeFile('/second/file', '')).rejects.toMatchObject({ code: 'EROFS' });
    await fs.subvolumes.setReadOnly('/second', false);
    await fs.writeFile('/second/file', '');
    await expect(fs.subvolumes.delete('/dir/first')).rejects.toMatchObject({ code: 'ENOTEMPTY' });
    await expect(fs.subvolumes.snapshot('/dir', '/x')).rejects.toMatchObject({ code: 'EINVAL' });
    await expect(fs.subvolumes.create('/second')).rejects.toMatchObject({ code: 'EEXIST' });
  });
});

it('shows a nested subvolume as an empty directory inside a snapshot', async () => {
  await withVolume({}, async (fs) => {
    await fs.subvolumes.create('/nested');
    await fs.writeFile('/nested/file', 'text');
    await fs.subvolumes.snapshot('/', '/copy');
    expect([await fs.readdir('/copy'), await fs.readdir('/copy/nested')]).toEqual([['nested'], []]);
    await fs.rmdir('/copy/nested');
    expect(await fs.readdir('/nested')).toEqual(['file']);
  });
});

it('writes as much for a snapshot of 3,000 files as for one of 300', async () => {
  const written = [];
  for (const count of [300, 3000]) {
    await withVolume({}, async (fs, device) => {
      await addFiles(fs, '', count);
      await fs.sync();
      const write = vi.spyOn(device, 'write');
      await fs.subvolumes.snapshot('/', '/copy');
      written.push(write.mock.calls.reduce((total, [data]) => total + data.length, 0));
    });
  }
  expect(written[1]).toBeLessThan(2 * written[0]);
});

it('narrows the top of a tree that is snapshotted again, and of no other', async () => {
  const { fs, device } = await newVolume({ format: SMALL_NODES });
  const topOf = (id) =>
    withTrees(fs, async (trees) => {
      let children = 0;
      await trees.readahead(id, { onBlock: () => () => (children++, false) }).wait();
      return children;
    });
  await addFiles(fs, '', 110);
  const first = await fs.subvolumes.snapshot('/', '/first', { readOnly: true });
  const wide = await topOf(first.id);
  await fs.subvolumes.snapshot('/first', '/of-read-only');
  const second = await fs.subvolumes.snapshot('/', '/second');
  expect(wide).toBeGreaterThan(64);
  expect(await topOf(first.id)).toBe(wide);
  expect(await topOf(second.id)).toBeLessThanOrEqual(Math.sqrt(wide));
  const names = await fs.readdir('/second');
  for (let n = 0; n < 110; n++) await fs.unlink(`/${n}`);
  await fs.subvolumes.delete('/first');
  await fs.subvolumes.sync();
  expect(await fs.readdir('/second')).toEqual(names);
  await finish(fs, device);
});

describe('deletion', () => {
  it('does not read what a snapshot only inherited', async () => {
    const { fs: first, device } = await newVolume({ format: SMALL_NODES });
    await addFiles(first, '', 2000);
    await first.sync();
    await first.subvolumes.snapshot('/', '/copy');
    await first.writeFile('/copy/1000', 'changed');
    await first.unmount();
    const fs = await mountForTest(device, { readahead: false });
    const read = vi.spyOn(device, 'read');
    await fs.subvolumes.delete('/copy');
    await fs.subvolumes.sync();
    expect(read.mock.calls.length).toBeLessThan(100);
    await finish(fs, device);
  });

  it('waits for open files', async () => {
    await withVolume({}, async (fs) => {
      await fs.subvolumes.create('/doomed');
      await fs.writeFile('/doomed/file', DATA);
      const handle = await fs.open('/doomed/file');
      await fs.subvolumes.delete('/doomed');
      await fs.subvolumes.sync();
      expect(await handle.readFile()).toEqual(DATA);
      await handle.close();
    });
  });
});

describeWithLinux('with Linux', () => {
  const dropLevels = async (image) =>
    [...(await btrfs('inspect-internal', 'dump-tree', '-t', 'root', image)).matchAll(/drop_level (\d)/g)]
      .map(([, level]) => Number(level))
      .filter(Boolean);

  it('agrees on the default subvolume and on UUIDs', async () => {
    const { fs, device } = await newVolume();
    const { uuid } = await fs.subvolumes.create('/home');
    await fs.writeFile('/home/file', 'text');
    await fs.subvolumes.setDefault('/home');
    await expect(fs.subvolumes.delete('/home')).rejects.toMatchObject({ code: 'EPERM' });
    await finish(fs, device);
    await withLinuxMount(device, '', async (top) => {
      expect(await host.readdir(top)).toEqual(['file']);
      expect(await btrfs('subvolume', 'show', '-u', uuid, top)).toMatch(/^home/);
      await btrfs('subvolume', 'set-default', '5', top);
    });
    const again = await mountForTest(device);
    expect(await again.subvolumes.getDefault()).toMatchObject({ id: 5, path: '/' });
    await finish(again, device);
  });

  it('finishes a deletion that we began, as we do after a remount', async () => {
    const { fs, device } = await newVolume({ format: SMALL_NODES });
    await fs.subvolumes.create('/doomed');
    await addFiles(fs, '/doomed', 3000);
    await fs.subvolumes.snapshot('/doomed', '/kept');
    await addFiles(fs, '/kept', 3000, 7);
    const kept = await listTree(fs, '/kept');
    await fs.subvolumes.delete('/doomed');
    await fs.mkdir('/one step later');
    await fs.unmount();
    const image = await saveImage(device, tempPath());
    expect(await dropLevels(image)).toHaveLength(1);

    const again = await mountForTest(device);
    await again.subvolumes.sync();
    expect(await listTree(again, '/kept')).toEqual(kept);
    await finish(again, device);
    await withLinuxMount(image, '', async (top) => {
      while ((await btrfs('subvolume', 'list', '-d', top)) !== '') await btrfs('filesystem', 'sync', top);
      expect(await listTree(host, `${top}/kept`)).toEqual(kept);
    });
    await btrfsCheck(image);
  });

  it('begins a deletion that we finish', async () => {
    const { fs, device } = await newVolume({ format: SMALL_NODES });
    await fs.subvolumes.create('/doomed');
    await addFiles(fs, '/doomed', 6000);
    await fs.subvolumes.snapshot('/doomed', '/kept');
    await addFiles(fs, '/doomed', 6000, 4);
    await fs.unmount();
    const image = tempPath();
    // A remount stops Linux's cleaner wherever it is, which may be before its start or after its end.
    for (let tries = 0; tries === 0 || (await dropLevels(image)).length === 0; tries++) {
      expect(tries).toBeLessThan(30);
      await withLinuxMount(await saveImage(device, image), '', (top) => {
        const wait = tries % 3 === 2 ? 'sleep 0.01;' : '';
        const script = `btrfs subvolume delete $0/doomed; btrfs filesystem sync $0; ${wait} mount -o remount,ro $0`;
        return run('sh', ['-ec', script, top]);
      });
    }
    const resumed = await openImage(image);
    await resumed.subvolumes.sync();
    expect(await resumed.readdir('/kept')).toHaveLength(6000);
    await resumed.unmount();
    await btrfsCheck(image);
    expect(await dropLevels(image)).toEqual([]);
  });
});
