// Random writes, snapshots, deletes and remounts, against maps of buffers.
import { MemoryDevice } from 'btrfs-ts';
import { arbitraries, runVolumeCommands, volumeCommands } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { it } from 'vitest';
import { holds } from '../support/property.js';
import { finish, mountForTest } from '../support/volume.js';

const any = arbitraries(fc);
const steps = fc.commands(volumeCommands(fc), { maxCommands: 60, size: 'max' });
/** Mostly with the smallest nodes, whose trees are the tallest. */
const format = fc
  .tuple(any.mkfsOptions(), fc.nat(3))
  .map(([options, n]) => (n ? { ...options, nodeSize: '4K' } : options));

it('holds what the model holds, and counts every reference right', async () => {
  const property = fc.asyncProperty(steps, format, any.mountOptions(), async (steps, mkfs, mount) => {
    const device = new MemoryDevice('256M');
    await runVolumeCommands(steps, { device, mkfs, mount });
    await finish(await mountForTest(device), device);
  });
  await holds(property, 15);
});
