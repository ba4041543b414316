import { setImmediate as turn } from 'node:timers/promises';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { checkInvariants } from 'btrfs-ts/testing';
import { describe, expect, it, vi } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { awaited } from '../../src/task/future.js';
import { withFile } from '../support/file-tree.js';
import { codeOf } from '../support/outcomes.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';
import { WatchedDevice } from '../support/watched-device.js';

const LENGTH = 65_536;

/** A fresh mount with one file. */
async function watchedVolume(flags = {}) {
  const device = new WatchedDevice(new MemoryDevice('64M'));
  await mkfs(device);
  const first = await mountForTest(device);
  await first.writeFile('/file', '');
  await first.setFlags('/file', flags);
  await first.writeFile('/file', noise(LENGTH));
  await first.unmount();
  return { device, fs: await mountForTest(device) };
}

function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

describe('readers beside a writer', () => {
  it.each([false, true])('keep their data when a commit comes while they plan (nodatasum: %s)', async (nodatasum) => {
    const { device, fs } = await watchedVolume({ nodatasum });
    const tx = await fs.begin();
    await tx.unlink('/file');
    const [tree, data] = [gate(), gate()];
    device.reset();
    device.intercept = ({ length }) => (length === LENGTH ? data : device.reads.length === 1 ? tree : undefined);
    const reading = fs.readFile('/file');
    while (device.reads.length === 0) await turn();
    await tx.commit();
    tree.open();
    while (!device.reads.some(({ length }) => length === LENGTH)) await turn();
    await fs.writeFile('/other', noise(LENGTH, 2));
    await fs.sync();
    data.open();
    expect(noise(LENGTH).equals(await reading)).toBe(true);
    await finish(fs, device.device);
  });

  it('do not hold up a rollback or a refusal, though one of them is always reading', async () => {
    const { device, fs } = await watchedVolume();
    // Each read ends only once the next has begun.
    let last;
    device.intercept = ({ length }) => {
      if (length !== LENGTH) return undefined;
      void turn().then(last?.open);
      return (last = gate());
    };
    let reading = true;
    const readers = [0, 1, 2].map(async () => {
      while (reading) await fs.readFile('/file');
    });
    const tx = await fs.begin();
    await tx.writeFile('/dropped', 'x');
    await tx.rollback();
    expect(await codeOf(withFile(fs, '/large', 'w', (handle) => handle.allocate(0, 2 ** 30)))).toBe('ENOSPC');
    reading = false;
    device.intercept = () => undefined;
    last.open();
    await Promise.all(readers);
    await finish(fs, device.device);
  });

  it('see the written part of a preallocated extent while the next part is being recorded', async () => {
    const [pieces, step, sector] = [1200, 16_384, noise(4096)];
    const device = new WatchedDevice(new MemoryDevice('128M'));
    await mkfs(device, { nodeSize: 4096 });
    const fs = await mountForTest(device, { cacheSize: '128K' });
    await fs.writeFile('/file', '');
    await fs.setFlags('/file', { nodatasum: true });
    await withFile(fs, '/file', 'r+', async (handle) => {
      for (let i = 0; i < pieces; i++) {
        await handle.allocate(i * step, 8192);
        await handle.write(sector, 0, 4096, i * step);
      }
      await fs.sync();
      const starts = Array.from({ length: Math.floor(pieces / 37) }, (_, i) => i * 37 * step);
      for (const start of starts) await handle.write(sector, 0, 4096, start + 4096);
      const reads = [];
      const { write } = device;
      device.write = async (bytes, offset) => {
        for (const start of starts) reads.push(handle.read(Buffer.alloc(4096), 0, 4096, start));
        await turn();
        return write.call(device, bytes, offset);
      };
      await fs.sync();
      device.write = write;
      expect(reads.length).toBeGreaterThan(0);
      expect((await Promise.all(reads)).filter(({ buffer }) => !sector.equals(buffer)).length).toBe(0);
    });
    await finish(fs, device.device);
  });
});

it.each(['statfs', 'readEncoded', 'scrub', 'checkInvariants'])(
  '%s outlives a remount that overtakes it',
  async (name) => {
    const { fs, device } = await newVolume();
    await fs.writeFile('/file', noise(100_000));
    const file = await fs.open('/file');
    const calls = {
      statfs: () => fs.statfs('/'),
      readEncoded: () => file.readEncoded(0),
      scrub: () => fs.scrub(),
      checkInvariants: () => checkInvariants(fs),
    };
    const write = vi.spyOn(contextOf(fs).mount.transactions, 'write');
    write.mockImplementationOnce(function* (work) {
      yield* awaited(fs.remount({ readOnly: true }));
      return yield* this.write(work);
    });
    expect(await calls[name]()).toBeDefined();
    expect(fs.readOnly).toBe(true);
    await finish(fs, device);
  },
);
