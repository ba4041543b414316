import { delayedRefs, measure } from 'btrfs-ts/internals';
import { buildSparseFile } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const dataRefs = async (fs) => (await delayedRefs(fs)).filter(({ kind }) => kind.endsWith('data'));

it('lists each owner, and nothing of an add and a drop that cancel', () =>
  withVolume({}, async (fs) => {
    await fs.writeFile('/a', noise(8192));
    await fs.sync();
    expect(await delayedRefs(fs)).toEqual([]);
    const [{ address }] = await fs.fiemap('/a').toArray();
    await fs.writeFile('/b', '');
    await fs.reflink('/a', '/b', { sourceOffset: 4096, targetOffset: 0, length: 4096 });
    const owner = { kind: 'data', root: 5, inode: (await fs.stat('/b')).ino, offset: -4096 };
    expect(await dataRefs(fs)).toEqual([{ address, length: 8192, change: 1, isNew: false, ...owner }]);
    const blocks = (await delayedRefs(fs)).filter(({ kind, root }) => kind === 'tree-block' && root === 5);
    expect(blocks.map(({ change, isNew, level }) => [change, isNew, level]).sort()).toEqual([
      [-1, false, 0],
      [1, true, 0],
    ]);
    await fs.unlink('/b');
    expect(await dataRefs(fs)).toEqual([]);
  }));

it('shows the shared refs of the first write after a snapshot', () =>
  withVolume({ format: { nodeSize: '4K' } }, async (fs) => {
    await fs.subvolumes.create('/live');
    await buildSparseFile(fs, '/live/file', { extents: 200 });
    await fs.subvolumes.snapshot('/live', '/old');
    await fs.sync();
    await fs.chmod('/live/file', 0o600);
    const [refs, data] = [await delayedRefs(fs), await dataRefs(fs)];
    const leaf = refs.find(({ level, change }) => level === 0 && change === -1);
    expect(data.length).toBeGreaterThan(20);
    for (const ref of data) expect(ref).toMatchObject({ kind: 'shared-data', parent: leaf.address, change: 1 });
    expect(refs.map(({ address }) => address)).toEqual(refs.map(({ address }) => address).sort((a, b) => a - b));
  }));

it('runs none, writes nothing back, changes no counter, and gives copies', () =>
  withVolume({}, async (fs) => {
    await fs.writeFile('/waits', noise(100_000));
    const before = await fs.stats();
    const { result, milliseconds, devices, readahead, ...counts } = await measure(fs, () => delayedRefs(fs));
    expect(new Set(Object.values(counts)), JSON.stringify([milliseconds, devices, readahead])).toEqual(new Set([0]));
    expect(result.length).toBe(before.delayedRefs);
    expect(before.dirtyData).toBeGreaterThan(0);
    const copy = structuredClone(result);
    for (const ref of result) ref.change = 99;
    expect(await delayedRefs(fs)).toEqual(copy);
    expect(await fs.stats()).toEqual(before);
  }));

it('shows those of a transaction only to it, and refuses what is not the whole volume', async () => {
  const { fs, device } = await newVolume();
  const tx = await fs.begin();
  await tx.mkdir('/d');
  expect((await delayedRefs(tx)).length).toBeGreaterThan(0);
  expect(await delayedRefs(fs)).toEqual([]);
  await tx.commit();
  await expect(delayedRefs(tx)).rejects.toMatchObject({ code: 'EBADF' });
  await expect(delayedRefs({})).rejects.toMatchObject({ code: 'EINVAL' });
  for (const path of ['/', '/d']) await expect(delayedRefs(await fs.at(path))).rejects.toMatchObject({ code: 'EPERM' });
  await fs.unmount();
  await expect(delayedRefs(fs)).rejects.toMatchObject({ code: 'EBADF' });
  const readOnly = await mountForTest(device, { readOnly: true });
  expect(await delayedRefs(readOnly)).toEqual([]);
  await finish(readOnly, device);
});
