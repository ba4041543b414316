import { closeSync, existsSync, openSync, readFileSync, statSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { isRequired, whyMissing } from './availability.js';
import * as judges from './judges.js';

const { btrfs, btrfsCheck, mkfsBtrfs, run, tempImage, tempPath, withLinuxMount } = judges;
const MARK = Buffer.alloc(8192, 'a mark to find on the disk. ');
const SMALL = ['--mixed'];

function patch(path, bytes, offset) {
  const fd = openSync(path, 'r+');
  writeSync(fd, bytes, 0, bytes.length, offset);
  closeSync(fd);
}

function damageMark(path) {
  patch(path, Buffer.from('damage'), readFileSync(path).indexOf(MARK));
}

async function imageWithMark() {
  const source = judges.tempDir();
  writeFileSync(join(source, 'file'), MARK);
  return mkfsBtrfs(tempImage('16M'), [...SMALL, '--rootdir', source]);
}

describe('images', () => {
  let earlier;

  it('saves a device sparsely and loads it back', async () => {
    const device = new MemoryDevice('32M');
    await device.write(MARK, 20_000_256);
    earlier = await judges.saveImage(device, tempPath());
    expect(statSync(earlier).size).toBe(device.size);
    expect(statSync(earlier).blocks * 512).toBeLessThan(1 << 20);
    const loaded = await judges.loadImage(earlier);
    expect(loaded.writtenRanges()).toEqual(device.writtenRanges());
    expect(Buffer.compare(loaded.toBytes(), device.toBytes())).toBe(0);
  });

  it('has removed the files of the test before', () => expect(existsSync(earlier)).toBe(false));
});

it('names a missing judge, and requires it only in CI', () => {
  expect(whyMissing('no-such-judge')).toBe('no-such-judge is not installed');
  vi.stubEnv('CI', 'true');
  expect(isRequired('btrfs-progs')).toBe(true);
  vi.stubEnv('CI', '');
  expect(isRequired('btrfs-progs')).toBe(false);
  vi.unstubAllEnvs();
});

judges.describeWithProgs('btrfsCheck', () => {
  it('passes a new volume and fails a blank device', async () => {
    const device = new MemoryDevice('16M');
    await expect(btrfsCheck(device)).rejects.toThrow(/found problems/);
    await expect(btrfsCheck(await mkfsBtrfs(device, SMALL))).resolves.toMatch(/no error found/);
  });

  it('fails damaged data', async () => {
    const image = await imageWithMark();
    await btrfsCheck(image);
    damageMark(image);
    await expect(btrfsCheck(image)).rejects.toThrow(/csum/);
  });

  it('fails a finding that leaves the exit status at 0', async () => {
    const image = await mkfsBtrfs(tempImage(), ['-m', 'dup']);
    const [, root] = /^root\s+(\d+)/m.exec(await btrfs('inspect-internal', 'dump-super', image));
    const [, firstCopy] = /physical (\d+)/.exec(await run('btrfs-map-logical', ['-l', root, image]));
    patch(image, Buffer.from('damage'), Number(firstCopy) + 200);
    await expect(btrfsCheck(image)).rejects.toThrow(/exit status 0\):\nchecksum verify failed/);
  });
});

judges.describeWithLinux('withLinuxMount', () => {
  it('mounts several devices, and gives them what Linux wrote', async () => {
    const devices = [new MemoryDevice('96M'), new MemoryDevice('96M')];
    await mkfsBtrfs(devices, [...SMALL, '-m', 'raid1', '-d', 'raid1']);
    await withLinuxMount(devices, 'noatime', (dir) => writeFileSync(join(dir, 'file'), MARK));
    for (const device of devices) expect(Buffer.from(device.toBytes().buffer).includes(MARK)).toBe(true);
    await btrfsCheck(devices);
    await expect(btrfsCheck(devices[0])).rejects.toThrow(/missing/);
  });

  it('gives Linux no image that fails the check', async () => {
    const image = await imageWithMark();
    damageMark(image);
    const work = vi.fn();
    await expect(withLinuxMount(image, '', work)).rejects.toThrow(/btrfs check found/);
    expect(work).not.toHaveBeenCalled();
  });

  it('unmounts and detaches when the work fails', async () => {
    const image = await mkfsBtrfs(tempImage('16M'), SMALL);
    let directory;
    const fail = (dir) => Promise.reject(new Error(`failed in ${(directory = dir)}`));
    await expect(withLinuxMount(image, '', fail)).rejects.toThrow(/failed in/);
    expect(existsSync(directory)).toBe(false);
    expect(await run('losetup', ['--associated', image])).toBe('');
  });

  it('fails on a warning about its own devices, and on no other', async () => {
    const [quiet, noisy] = await Promise.all([mkfsBtrfs(tempImage('16M'), SMALL), imageWithMark()]);
    const readDamagedFile = (dir) => {
      damageMark(noisy);
      expect(() => readFileSync(join(dir, 'file'))).toThrow(/EIO/);
    };
    await withLinuxMount(quiet, 'ro', () =>
      expect(withLinuxMount(noisy, 'ro', readDamagedFile)).rejects.toThrow(/Linux complained:\n.*csum failed/),
    );
  });

  it('mounts copies of one volume in turn', async () => {
    const original = await mkfsBtrfs(new MemoryDevice('16M'), SMALL);
    const create = (dir) => writeFileSync(join(dir, 'file'), MARK, { flag: 'wx' });
    const copies = [original, original.clone()];
    await Promise.all(copies.map((copy) => withLinuxMount(copy, '', create)));
    for (const copy of copies) expect(Buffer.from(copy.toBytes().buffer).includes(MARK)).toBe(true);
  });
});
