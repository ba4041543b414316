import * as host from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { itWithLinux, withLinuxMount } from '../support/judges.js';
import { withFile } from '../support/file-tree.js';
import { codeOf } from '../support/outcomes.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const MiB = 2 ** 20;
const allocate = (fs, path, bytes) => codeOf(withFile(fs, path, 'w', (handle) => handle.allocate(0, bytes)));

describe('statfs', () => {
  it.each([
    ['one device', 1, {}],
    ['dup data', 1, { data: 'dup' }],
    ['mixed groups', 1, { nodeSize: 4096, features: { mixedGroups: true } }],
    ['raid1', 2, { data: 'raid1', metadata: 'raid1' }],
  ])('promises what can be written, and little less, on %s', async (_, count, format) => {
    const devices = Array.from({ length: count }, () => new MemoryDevice('96M'));
    await mkfs(devices, format);
    const fs = await mountForTest(devices);
    await fs.writeFile('/first', noise(3 * MiB));
    const { bavail, bsize } = await fs.statfs('/');
    await fs.writeFile('/rest', Buffer.alloc(bavail * bsize));
    expect((await fs.statfs('/')).bavail * bsize).toBeLessThan(4 * MiB);
    expect(await allocate(fs, '/more', 6 * MiB)).toBe('ENOSPC');
    await fs.unlink('/rest');
    expect((await fs.statfs('/')).bavail).toBeGreaterThan(0.9 * bavail);
    await fs.unmount();
  });

  it('shows a transaction its own use, and others the state before it', () =>
    withVolume({}, async (fs) => {
      const before = await fs.statfs('/', { bigint: true });
      await fs.transaction(async (tx) => {
        await allocate(tx, '/file', 100 * MiB);
        expect(Number(before.bfree) - (await tx.statfs('/')).bfree).toBeGreaterThanOrEqual((100 * MiB) / 4096);
        expect((await fs.statfs('/', { bigint: true })).bfree).toBe(before.bfree);
      });
    }));

  itWithLinux('agrees with Linux', async () => {
    const { fs, device } = await newVolume({ size: '2G' });
    await allocate(fs, '/file', 500 * MiB);
    const ours = await fs.statfs('/');
    await finish(fs, device);
    const { bfree, bavail, ...fixed } = await withLinuxMount(device, 'ro', (top) => host.statfs(top));
    expect(ours).toMatchObject(fixed);
    expect(ours.bfree / bfree).toBeCloseTo(1, 1);
    expect(ours.bavail / bavail).toBeCloseTo(1, 1);
  });
});
