import { MemoryDevice, mkfs } from 'btrfs-ts';
import { expect, it } from 'vitest';
import { finish, mountForTest, noise } from '../support/volume.js';

it.each([
  ['single', 1],
  ['dup', 1],
  ['raid0', 2],
  ['raid1', 2],
  ['raid10', 4],
  ['raid5', 3],
  ['raid6', 5],
])('keeps files on %s', async (profile, count) => {
  const devices = Array.from({ length: count }, () => new MemoryDevice('128M'));
  await mkfs(devices, { data: profile, metadata: profile });
  let fs = await mountForTest(devices);
  await fs.writeFile('/big', noise(3_000_001));
  await fs.sync();
  await fs.writeFile('/small', noise(9000));
  await fs.unmount();
  fs = await mountForTest(devices.toReversed());
  expect((await fs.readFile('/big')).equals(noise(3_000_001))).toBe(true);
  expect(await fs.scrub()).toMatchObject({ corrected: 0, uncorrectable: 0 });
  await finish(fs, devices);
});
