import { check } from 'btrfs-ts';
import { describe, expect, it } from 'vitest';
import { withFile } from '../support/file-tree.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

const contentsOf = (index) => noise(2000, index + 1);

/** A file of 64 extents, in a tree of several leaves whose last one is `/new`'s. */
async function fragmentedVolume(settings) {
  const { fs, device } = await newVolume(settings);
  await withFile(fs, '/db', 'w', async (file) => {
    for (let i = 0; i < 64; i++) {
      await file.write(noise(4096, i + 1), 0, 4096, ((i * 37) % 64) * 4096);
      await file.sync();
    }
  });
  for (let i = 0; i < 200; i++) await fs.writeFile(`/a${i}`, noise(500, i + 1));
  await fs.mkdir('/new');
  await fs.sync();
  return { fs, device };
}

async function expectFiles(device, count) {
  const fs = await mountForTest(device);
  for (let i = 0; i < count; i++) expect(await fs.readFile(`/new/f${i}`)).toEqual(contentsOf(i));
  await finish(fs, device);
}

describe('files that are written between the steps of a job', () => {
  it('survive a defrag that is aborted after its first step', async () => {
    const { fs, device } = await fragmentedVolume({ size: '512M' });
    for (let i = 0; i < 2; i++) await fs.writeFile(`/new/f${i}`, contentsOf(i));
    const stop = new AbortController();
    const defrag = fs.defrag('/', { signal: stop.signal, onProgress: () => stop.abort() });
    await expect(defrag).rejects.toMatchObject({ name: 'AbortError' });
    for (let i = 2; i < 42; i++) await fs.writeFile(`/new/f${i}`, contentsOf(i));
    await fs.unmount();
    expect((await check(device)).problems).toEqual([]);
    await expectFiles(device, 42);
  });
});
