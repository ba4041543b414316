import * as host from 'node:fs/promises';
import { openImage } from 'btrfs-ts/node';
import { assertInvariants } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { compressExtent } from '../../src/codec/compression.js';
import { findBlocks, rewrite } from '../support/damage.js';
import { listTree, withFile, writeAt } from '../support/file-tree.js';
import { describeWithLinux, mkfsBtrfs, tempImage, withLinuxMount } from '../support/judges.js';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../support/volume.js';

const MiB = 2 ** 20;
const [ENCODED, INLINE] = [0x8, 0x200];
const flagsOf = async (fs, path) => (await fs.fiemap(path).toArray()).map(({ flags }) => flags & (ENCODED | INLINE));
const isCompressed = async (fs, path) => (await flagsOf(fs, path)).some((flags) => flags & ENCODED);

/** A sector that is random but for some zeros at its start, and two that compress well. */
const nearlyRandom = (zeros) => Buffer.concat([noise(4096).fill(0, 0, zeros), prose(8192)]);

/** Data whose first LZO segment ends `gap` bytes before the end of a sector. */
function endingBeforeSector(gap) {
  const output = new Uint8Array(3 * 4096);
  for (let zeros = 0; zeros < 200; zeros++) {
    compressExtent({ name: 'lzo', level: 1 }, nearlyRandom(zeros), output, 4096);
    if (8 + Buffer.from(output.buffer).readUInt32LE(4) === 4096 - gap) return nearlyRandom(zeros);
  }
  throw new Error('no such data was found');
}

const FILES = {
  inline: prose(3906),
  ragged: prose(300_001),
  'one sector and a byte': prose(4097),
  mixed: Buffer.concat([prose(200_000), noise(200_000), Buffer.alloc(200_000)]),
  ...Object.fromEntries([1, 2, 3].map((gap) => [`gap ${gap}`, endingBeforeSector(gap)])),
  // Linux's encoder is not ours, so one of these has each of its gaps.
  ...Object.fromEntries(Array.from({ length: 60 }, (_, n) => [n, nearlyRandom(20 + n)])),
};

async function writeAll(fs, top, sync) {
  await fs.mkdir(top);
  for (const [name, data] of Object.entries(FILES)) await fs.writeFile(`${top}/${name}`, data);
  await fs.writeFile(`${top}/overwritten`, FILES.ragged);
  await sync(`${top}/overwritten`);
  await writeAt(fs, `${top}/overwritten`, 50_000, noise(10_000));
}

async function expectAll(fs, top) {
  const overwritten = Buffer.from(FILES.ragged);
  noise(10_000).copy(overwritten, 50_000);
  for (const [name, data] of Object.entries({ ...FILES, overwritten })) {
    expect(data.equals(await fs.readFile(`${top}/${name}`)), name).toBe(true);
  }
}

describeWithLinux('with Linux', () => {
  it.each(['zstd:1', 'zstd:15', 'zlib:9', 'lzo'])("each reads the other's %s", async (compressForce) => {
    const image = await mkfsBtrfs(tempImage('128M'));
    let fs = await openImage(image, { compressForce });
    await writeAll(fs, '/ours', () => fs.sync());
    await fs.unmount();
    await withLinuxMount(image, `compress-force=${compressForce}`, async (top) => {
      await expectAll(host, `${top}/ours`);
      await writeAll(host, `${top}/theirs`, (path) => withFile(host, path, 'r', (handle) => handle.sync()));
    });
    fs = await openImage(image, { readOnly: true });
    await expectAll(fs, '/theirs');
    for (const top of ['/ours', '/theirs']) {
      expect(await flagsOf(fs, `${top}/inline`)).toEqual([ENCODED | INLINE]);
      for (const name of ['ragged', 'gap 1', 'gap 2', 'gap 3'])
        expect(await isCompressed(fs, `${top}/${name}`)).toBe(true);
    }
    await fs.unmount();
  });
});

it('gives the same files and extents with 0, 1, 2 and 8 workers', async () => {
  const results = [];
  for (const threadPool of [0, 1, 2, 8]) {
    const settings = { format: { checksum: 'sha256' }, options: { compress: 'zstd', threadPool } };
    await withVolume(settings, async (fs) => {
      await writeAll(fs, '/files', () => fs.sync());
      await fs.writeFile('/large', prose(6 * MiB));
      await fs.sync();
      await expectAll(fs, '/files');
      results.push([await listTree(fs), await fs.fiemap('/large').toArray()]);
    });
  }
  for (const result of results) expect(result).toEqual(results[0]);
});

it('loses and leaks nothing when a remount turns compression off, or resizes the pool, under load', async () => {
  await withVolume({ options: { compress: 'zlib', threadPool: 2, dirtySize: '4M' } }, async (fs) => {
    const data = prose(3 * MiB);
    const changes = [{ threadPool: 1 }, { threadPool: 4 }, { threadPool: 0 }, { threadPool: 2 }, { compress: 'no' }];
    for (const [n, change] of changes.entries()) {
      await fs.writeFile(`/${n}`, data);
      await Promise.all([fs.appendFile(`/${n}`, data), fs.remount(change)]);
    }
    await fs.writeFile('/after', data);
    await assertInvariants(fs, { data: true });
    for (const n of changes.keys()) expect(Buffer.concat([data, data]).equals(await fs.readFile(`/${n}`))).toBe(true);
    expect([await isCompressed(fs, '/4'), await isCompressed(fs, '/after')]).toEqual([true, false]);
  });
});

it('keeps a short backlog for the compressors, and large extents for what they are spared', async () => {
  await withVolume({ options: { compress: 'lzo', dirtySize: '32M' } }, async (fs) => {
    const backlogs = [];
    const text = prose(MiB);
    for (let n = 0; n < 24; n++) {
      await fs.appendFile('/text', text);
      backlogs.push((await fs.stats()).dirtyData / MiB);
    }
    expect(Math.max(...backlogs)).toBe(9);
    await fs.sync();
    await fs.writeFile('/noise', noise(18 * MiB));
    await fs.sync();
    expect((await fs.fiemap('/noise').toArray()).length).toBeLessThanOrEqual(4);
  });
});

describe('what is compressed', () => {
  /** Passes the heuristic, as every sampled byte is the same, and yet cannot shrink by a sector. */
  const deceptive = noise(16_384).map((byte, at) => (at % 256 < 16 ? 0 : byte));

  it('is only what saves a sector; a file that does not is marked, and left alone unless forced', async () => {
    await withVolume({ options: { compress: 'zstd' } }, async (fs) => {
      const append = async (data) => {
        await fs.appendFile('/file', data);
        await fs.sync();
        return isCompressed(fs, '/file');
      };
      expect(await append(deceptive)).toBe(false);
      expect(await fs.getFlags('/file')).toMatchObject({ nocompress: true });
      expect(await append(prose(MiB))).toBe(false);
      await fs.remount({ compressForce: 'zstd' });
      expect(await append(prose(MiB))).toBe(true);
    });
  });

  it('follows the property of a file or its directory, whatever the mount says', async () => {
    await withVolume({}, async (fs) => {
      await fs.mkdir('/packed');
      await fs.setxattr('/packed', 'btrfs.compression', 'lzo');
      await fs.mkdir('/packed/below');
      for (const path of ['/plain', '/packed/below/file']) await fs.writeFile(path, prose(MiB));
      await fs.sync();
      await fs.remount({ compress: 'zlib' });
      await fs.writeFile('/exempt', '');
      await fs.setxattr('/exempt', 'btrfs.compression', 'none');
      await fs.writeFile('/exempt', prose(MiB));
      await fs.sync();
      expect(`${await fs.getxattr('/packed/below/file', 'btrfs.compression')}`).toBe('lzo');
      const paths = ['/plain', '/packed/below/file', '/exempt'];
      expect(await Promise.all(paths.map((path) => isCompressed(fs, path)))).toEqual([false, true, false]);
      expect((await fs.fiemap('/packed/below/file').toArray()).map(({ length }) => length)).toEqual(
        Array(8).fill(MiB / 8),
      );
    });
  });
});

it('reads a compressed extent once for neighbouring reads', async () => {
  const { fs: writer, device } = await newVolume({ options: { compress: 'zstd' } });
  const data = prose(131_072);
  await writer.writeFile('/file', data);
  await writer.unmount();
  let reads = 0;
  const counting = { size: device.size, read: (...args) => (reads++, device.read(...args)), write() {}, flush() {} };
  const fs = await mountForTest(counting, { readOnly: true });
  await withFile(fs, '/file', 'r', async (handle) => {
    const buffer = Buffer.alloc(data.length);
    await handle.read(buffer, 0, 1000, 0);
    reads = 0;
    for (let at = 1000; at < data.length; at += 1000)
      await handle.read(buffer, at, Math.min(1000, data.length - at), at);
    expect([buffer.equals(data), reads]).toEqual([true, 0]);
  });
  await finish(fs, device);
});

it.each(['zstd', 'zlib', 'lzo'])('gives EIO for %s data that is damaged under a good checksum', async (compress) => {
  const { fs, device } = await newVolume({ options: { compress } });
  await fs.writeFile('/file', prose(3000));
  await fs.unmount();
  for (const place of (await findBlocks([device])).blocks) {
    const { block } = place;
    for (let slot = 0; block.level === 0 && slot < block.count; slot++) {
      const at = block.dataAt(slot) + 21;
      if (block.type(slot) === 108) await rewrite([device], place, (bytes) => bytes.fill(0xff, at + 4, at + 200));
    }
  }
  const damaged = await mountForTest(device, { readOnly: true });
  await expect(damaged.readFile('/file')).rejects.toMatchObject({ code: 'EIO', path: '/file' });
  await damaged.unmount();
});

it('refuses a compression property that fits no leaf, and stays writable', () =>
  withVolume({}, async (fs) => {
    const value = `zstd:${'0'.repeat(20_000)}3`;
    await expect(fs.setxattr('/', 'btrfs.compression', value)).rejects.toMatchObject({ code: 'ENOSPC' });
    await fs.writeFile('/file', 'still writable');
  }));

it('stores what the heuristic refuses in extents as large as without compression', () =>
  withVolume({ options: { compress: 'zstd' } }, async (fs) => {
    await fs.writeFile('/noise', noise(5 * MiB), { flush: true });
    await fs.truncate('/noise', 4 * MiB);
    const [{ address }] = await fs.fiemap('/noise').toArray();
    expect((await fs.backrefs.extent(address)).length).toBe(5 * MiB);
  }));
