import { MemoryDevice, mkfs } from 'btrfs-ts';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { holds } from '../../support/property.js';
import { finish, mountForTest, noise, prose } from '../../support/volume.js';
import { WatchedDevice } from '../../support/watched-device.js';

const KiB = 1024;

/** A volume on a device that the mount has found to be slow. */
async function slowVolume(options) {
  const device = new WatchedDevice(new MemoryDevice('256M'));
  await mkfs(device);
  device.latency = 2;
  return { device, fs: await mountForTest(device, options) };
}

async function readAt(handle, position, length) {
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

describe('sequential file reads', () => {
  it.each([
    ['are read ahead', {}, 1, 30],
    ['are read ahead and decoded', { compress: 'zstd' }, 1, 40],
    ['are left alone with `readahead: false`', { readahead: false }, 129, 129],
  ])('%s', async (_, options, fewest, most) => {
    const { fs, device } = await slowVolume(options);
    const data = prose(2048 * KiB + 100);
    await fs.writeFile('/file', data);
    await fs.sync();
    device.reset();
    const handle = await fs.open('/file');
    const parts = [];
    for (let at = 0; at < data.length; at += 16 * KiB) parts.push(await readAt(handle, at, 16 * KiB));
    expect(Buffer.concat(parts).equals(data)).toBe(true);
    expect(device.reads.length).toBeGreaterThanOrEqual(fewest);
    expect(device.reads.length).toBeLessThanOrEqual(most);
    expect(device.mostInFlight > 1).toBe(options.readahead !== false);
    expect(device.bytesRead).toBeLessThanOrEqual(data.length + 4 * KiB);
    await handle.close();
    await finish(fs, device);
  });

  it('fetch nothing for scattered reads, and fail only where the damage is', async () => {
    const { fs, device } = await slowVolume();
    const data = noise(1024 * KiB);
    await fs.writeFile('/file', data);
    await fs.sync();
    const handle = await fs.open('/file');
    device.reset();
    for (const at of [600, 100, 900, 300]) await readAt(handle, at * KiB, 4 * KiB);
    expect(device.bytesRead).toBe(16 * KiB);

    const bad = device.reads[0].offset;
    device.intercept = ({ offset, length }) => {
      if (offset <= bad && bad < offset + length) throw new Error('bad sector');
    };
    for (let at = 0; at < 600 * KiB; at += 20 * KiB) {
      expect((await readAt(handle, at, 20 * KiB)).equals(data.subarray(at, at + 20 * KiB))).toBe(true);
    }
    await expect(readAt(handle, 600 * KiB, 20 * KiB)).rejects.toMatchObject({ code: 'EIO' });
    device.intercept = () => undefined;
    await handle.close();
    await finish(fs, device);
  });

  it('see every change that is made meanwhile', async () => {
    const { fs, device } = await slowVolume();
    const SIZE = 512 * KiB;
    const step = fc.record({
      change: fc.constantFrom('none', 'none', 'write', 'write and sync', 'punch', 'shrink and grow', 'reflink'),
      distance: fc.nat(20),
      length: fc.integer({ min: 1, max: 40_000 }),
    });
    const other = noise(4 * KiB, 9);
    await fs.writeFile('/other', other);
    const property = fc.asyncProperty(fc.array(step, { minLength: 8 }), fc.boolean(), async (steps, noCow) => {
      const model = noise(SIZE);
      const handle = await fs.open('/file', 'w+');
      if (noCow) await fs.setFlags('/file', { nodatacow: true });
      await handle.write(model, 0, SIZE, 0);
      await fs.sync();
      let position = 0;
      for (const { change, distance, length } of steps) {
        const at = Math.min(Math.ceil(position / 4096) + distance, SIZE / 4096 - 1) * 4096;
        if (change.startsWith('write')) await handle.write(model.fill(length, at, at + 4096), at, 4096, at);
        if (change === 'write and sync') await fs.sync();
        if (change === 'punch') await handle.punchHole(at, model.fill(0, at, at + 4096) && 4096);
        if (change === 'shrink and grow')
          for (const size of [at, model.fill(0, at).length]) await handle.truncate(size);
        if (change === 'reflink' && !noCow) {
          await fs.reflink('/other', '/file', { sourceOffset: 0, targetOffset: at, length: other.copy(model, at) });
        }
        const expected = model.subarray(position, position + length);
        expect((await readAt(handle, position, length)).equals(expected)).toBe(true);
        position += expected.length;
      }
      await handle.close();
      await fs.unlink('/file');
    });
    await holds(property, 25);
    await finish(fs, device);
  });
});
