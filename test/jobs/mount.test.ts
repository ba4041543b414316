import { readFileSync, writeFileSync } from 'node:fs';
import { check, MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { ObjectId } from 'btrfs-ts/internals';
import { createImage, openImage } from 'btrfs-ts/node';
import { describe, expect, it, vi } from 'vitest';
import { findBlocks, rewrite } from '../support/damage.js';
import { btrfs, itWithProgs, saveImage, tempPath } from '../support/judges.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

const MiB = 2 ** 20;
const [FLAGS_AT, COMPAT_RO_AT, INCOMPAT_AT] = [0x38, 0xb4, 0xbc];
const refusal = (code, message) => ({ code, message: expect.stringMatching(message) });

async function volumeWith(data, settings) {
  const { fs, device } = await newVolume(settings);
  await fs.writeFile('/file', data);
  await fs.unmount();
  return device;
}

/** The offsets of the sectors that start with `bytes`. */
async function offsetsOf(device, bytes) {
  const offsets = [];
  for (const { offset, length } of device.writtenRanges()) {
    const stored = Buffer.alloc(length);
    await device.read(stored, offset);
    for (let at = stored.indexOf(bytes); at >= 0; at = stored.indexOf(bytes, at + 1)) offsets.push(offset + at);
  }
  return offsets;
}

describe('a mount refuses, with the cause', () => {
  it('what is not btrfs', async () => {
    await expect(mount(new MemoryDevice('64M'))).rejects.toMatchObject(refusal('EINVAL', /not a btrfs|empty|zeros/));
    await expect(mount(MemoryDevice.from(noise(MiB)))).rejects.toMatchObject(refusal('EINVAL', /not a btrfs/));
    await expect(mount(MemoryDevice.from(noise(4096)))).rejects.toMatchObject(refusal('EINVAL', /not a btrfs/));
  });

  it('an image that is cut short', async () => {
    const device = await volumeWith('text');
    await device.resize(100 * MiB);
    await expect(mount(device)).rejects.toThrow(/cut short/);
  });

  it('a volume with no valid superblock', async () => {
    const device = await volumeWith('text');
    for (const offset of [65_536, 64 * MiB]) await device.write(noise(512), offset + 1024);
    await expect(mount(device)).rejects.toThrow(/no valid superblock.*checksum/);
  });

  it('an unknown feature, and for writing one that it can only read', async () => {
    const device = await volumeWith('text');
    const { superblock } = await findBlocks([device]);
    await rewrite([device], superblock, (bytes) => (bytes[COMPAT_RO_AT] |= 4));
    await expect(mount(device)).rejects.toMatchObject(refusal('ENOTSUP', /verity.*readOnly/));
    const fs = await mount(device, { readOnly: true });
    expect(await fs.readFile('/file', 'utf8')).toBe('text');
    await fs.unmount();
    await rewrite([device], superblock, (bytes) => (bytes[INCOMPAT_AT + 3] |= 0x40));
    await expect(mount(device, { readOnly: true })).rejects.toMatchObject(refusal('ENOTSUP', /feature/));
  });

  it.each([35, 37, 41, 63])('writing while bit %i of the flags marks an unfinished change', async (bit) => {
    const device = await volumeWith('text');
    const { superblock } = await findBlocks([device]);
    await rewrite([device], superblock, (bytes) => (bytes[FLAGS_AT + (bit >> 3)] |= 1 << (bit & 7)));
    await expect(mount(device)).rejects.toMatchObject(refusal('ENOTSUP', /btrfstune.*readOnly/));
  });

  it('a bad option', async () => {
    const device = await volumeWith('text');
    await expect(mount(device, { readonly: true })).rejects.toThrow("did you mean 'readOnly'?");
    await expect(mount(device, { compress: 'lz4' })).rejects.toThrow(/zlib.*lzo|lzo.*zlib/);
    await expect(mount(device, { subvolume: '/file' })).rejects.toThrow("no subvolume at '/file'");
    await expect(mount('disk.img')).rejects.toThrow('openImage');
  });

  it('and lets go of the file', async () => {
    const path = await saveImage(await volumeWith('text'), tempPath());
    await expect(openImage(path, { subvolume: 300 })).rejects.toMatchObject({ code: 'ENOENT', path });
    await (await openImage(path)).unmount();
  });
});

describe('mkfs', () => {
  it('refuses a device that is too small', async () => {
    await expect(mkfs(new MemoryDevice('2M'))).rejects.toMatchObject(refusal('ENOSPC', /too small.*needs 16 MiB/));
  });

  it('clears the end of a device, where MD RAID has its signature, as adding a device does', async () => {
    const signature = Buffer.alloc(512, 'fc4e2ba9', 'hex');
    const devices = [new MemoryDevice('128M'), new MemoryDevice('128M')];
    for (const device of devices) await device.write(signature, device.size - 8192);
    await mkfs(devices[0]);
    const fs = await mountForTest(devices[0]);
    await fs.devices.add(devices[1]);
    await fs.unmount();
    for (const device of devices) expect(await offsetsOf(device, signature)).toEqual([]);
  });

  it('leaves a file system alone without force', async () => {
    const device = await volumeWith('text');
    await expect(mkfs(device)).rejects.toMatchObject(refusal('EEXIST', /btrfs.*force/));
    let fs = await mountForTest(device);
    expect(await fs.readdir('/')).toEqual(['file']);
    await fs.unmount();
    await mkfs(device, { force: true });
    fs = await mountForTest(device);
    expect(await fs.readdir('/')).toEqual([]);
    await finish(fs, device);
  });

  it('leaves a file alone without force, through createImage', async () => {
    const path = tempPath();
    writeFileSync(path, 'precious');
    await expect(createImage(path, { size: '64M' })).rejects.toMatchObject(refusal('EEXIST', /force/));
    expect(readFileSync(path, 'utf8')).toBe('precious');
    await (await createImage(path, { size: '64M', force: true })).unmount();
  });
});

describe('a writable mount over a lost tree block', () => {
  const format = { metadata: 'single', nodeSize: '4K' };
  const lose = (device, { offset }) => device.write(new Uint8Array(4096), offset);

  it.each(['the top of a subvolume', 'a leaf of an orphan'])('warns if it is %s', async (lost) => {
    const { fs, device } = await newVolume({ format });
    const { id } = await fs.subvolumes.create('/sub');
    const handle = await fs.open('/sub/orphan', 'w');
    for (let i = 0; i < 300; i++) await handle.write(noise(1), 0, 1, i * 8192);
    await fs.unlink('/sub/orphan');
    await fs.sync();
    const crashed = new MemoryDevice(device.size);
    for (const { offset, length } of device.writtenRanges()) {
      const bytes = new Uint8Array(length);
      await device.read(bytes, offset);
      await crashed.write(bytes, offset);
    }
    await finish(fs, device);
    const blocks = (await findBlocks([crashed])).blocks.filter(({ block }) => block.owner === id);
    const leaves = blocks.filter(({ block }) => block.level === 0);
    await lose(crashed, lost.includes('top') ? blocks[0] : leaves[leaves.length >> 1]);
    const again = await mountForTest(crashed);
    expect(again.warnings).toEqual([expect.stringContaining(`subvolume ${id}`)]);
    await again.writeFile('/new', 'written');
    await again.unmount();
  });

  it('that is refused leaves the mount read-only', async () => {
    const device = await volumeWith('data', { format });
    const { blocks } = await findBlocks([device]);
    await lose(
      device,
      blocks.find(({ block }) => block.owner === ObjectId.DATA_RELOC_TREE),
    );
    const fs = await mountForTest(device, { readOnly: true });
    await expect(fs.remount({ readOnly: false })).rejects.toMatchObject({ code: expect.stringMatching(/EIO|EUCLEAN/) });
    await expect(fs.mkdir('/new')).rejects.toMatchObject({ code: 'EROFS' });
    expect(await fs.readFile('/file', 'utf8')).toBe('data');
    await fs.unmount();
  });
});

it('says that a volume has been unmounted', async () => {
  const { fs } = await newVolume();
  const handle = await fs.open('/file', 'w+');
  await fs.unmount();
  const calls = [
    () => fs.stat('/'),
    () => fs.writeFile('/a', 'b'),
    () => fs.sync(),
    () => fs.begin(),
    () => fs.subvolumes.list(),
    () => fs.fiemap('/file').toArray(),
    () => fs.unmount(),
    () => handle.write('text'),
  ];
  for (const call of calls) await expect(call()).rejects.toMatchObject(refusal('EBADF', /unmounted/));
});

describe('damage', () => {
  const data = noise(20_000);

  it('to data is EIO with the path, and spares the rest of the file', async () => {
    const device = await volumeWith(data);
    const [offset] = await offsetsOf(device, data.subarray(8192, 8300));
    await device.write(noise(512, 2), offset);
    const fs = await mountForTest(device);
    await expect(fs.readFile('/file')).rejects.toMatchObject({ ...refusal('EIO', /checksum/), path: '/file' });
    const handle = await fs.open('/file');
    expect((await handle.read(Buffer.alloc(8192), 0, 8192, 0)).buffer).toEqual(data.subarray(0, 8192));
    await expect(handle.read(Buffer.alloc(1), 0, 1, 12_000)).rejects.toMatchObject({ code: 'EIO' });
    await fs.writeFile('/file', 'mended');
    await finish(fs, device);
  });

  it.each([0, 1])('to copy %i of dup data and metadata falls back to the other', async (copy) => {
    const device = await volumeWith(data, { format: { data: 'dup' } });
    for (const bytes of [
      data.subarray(0, 100),
      ...(await findBlocks([device])).blocks.map((b) => b.bytes.slice(0, 64)),
    ]) {
      await device.write(noise(512, 2), (await offsetsOf(device, Buffer.from(bytes)))[copy]);
    }
    const fs = await mountForTest(device, { readOnly: true });
    expect(await fs.readFile('/file')).toEqual(data);
    await fs.unmount();
  });
});

describe('commits', () => {
  const namesOnDevice = async (device) => {
    const fs = await mountForTest(device, { readOnly: true });
    return fs.readdir('/').finally(() => fs.unmount());
  };

  it('come by themselves after the commit interval', async () => {
    const { fs, device } = await newVolume({ options: { commitInterval: 0.05 } });
    await fs.writeFile('/file', noise(10_000));
    await vi.waitFor(async () => expect(await namesOnDevice(device)).toEqual(['file']), { timeout: 20_000 });
    await finish(fs, device);
  });

  itWithProgs('keep the last four as backup roots', async () => {
    const { fs, device } = await newVolume();
    for (let n = 0; n < 6; n++) await fs.mkdir(`/${n}`).then(() => fs.sync());
    await finish(fs, device);
    const dump = await btrfs('inspect-internal', 'dump-super', '-f', await saveImage(device, tempPath()));
    const last = Number(/^generation\s+(\d+)/m.exec(dump)[1]);
    const backups = [...dump.matchAll(/backup_tree_root:\s+\d+\s+gen: (\d+)/g)].map((match) => last - match[1]);
    expect(backups.sort()).toEqual([0, 1, 2, 3]);
  });

  it('that fail leave the last one intact, and the volume read-only with the first error', async () => {
    const { fs, device } = await newVolume();
    await fs.mkdir('/kept').then(() => fs.sync());
    await fs.mkdir('/lost');
    vi.spyOn(device, 'flush').mockRejectedValueOnce(new Error('the cable came out'));
    await expect(fs.sync()).rejects.toMatchObject({ code: 'EIO' });
    await expect(fs.mkdir('/later')).rejects.toMatchObject(refusal('EROFS', /the cable came out/));
    expect([fs.readOnly, await fs.readdir('/')]).toEqual([true, ['kept']]);
    await expect(fs.unmount()).rejects.toThrow('the cable came out');
    await finish(await mountForTest(device), device);
  });
});

it('mounts a sparse volume of 16 TiB, and takes writes past 2^43', async () => {
  const { fs, device } = await newVolume({ size: '16T' });
  const filler = await fs.open('/filler', 'w');
  await filler.allocate(0, 2 ** 43);
  const data = noise(MiB);
  await fs.writeFile('/file', data);
  await fs.sync();
  expect((await fs.fiemap('/file').toArray())[0].address).toBeGreaterThan(2 ** 43);
  await fs.unmount();
  const again = await mountForTest(device);
  expect((await again.readFile('/file')).equals(data)).toBe(true);
  await again.unmount();
  expect((await check(device)).problems).toEqual([]);
});
