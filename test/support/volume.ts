import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { assertInvariants } from 'btrfs-ts/testing';
import { SeededRandom } from '../../src/base/random.js';
import { isRequired, whyMissing } from './availability.js';
import { btrfsCheck } from './judges.js';

/** A mounted, empty volume in memory. No timer commits it, so a test decides when that happens. */
export async function newVolume({ size = '256M', device = new MemoryDevice(size), format = {}, options = {} } = {}) {
  await mkfs(device, format);
  return { device, fs: await mountForTest(device, options) };
}

export function mountForTest(devices, options = {}) {
  return mount(devices, { threadPool: 0, commitInterval: 0, ...options });
}

/** Unmounts, and has the volume judged. Every engine test ends with this. */
export async function finish(fs, devices) {
  await fs.unmount();
  await assertInvariants(devices, { data: true });
  if (!whyMissing('btrfs-progs') || isRequired('btrfs-progs')) await btrfsCheck(devices);
}

/** Runs `work` on a new volume, and finishes it. */
export async function withVolume(settings, work) {
  const { fs, device } = await newVolume(settings);
  await work(fs, device);
  await finish(fs, device);
}

/** Bytes that do not compress, the same for the same seed. */
export function noise(length, seed = 1) {
  const bytes = Buffer.alloc(length);
  new SeededRandom(seed).fill(bytes);
  return bytes;
}

/** Bytes that compress well, the same for the same seed. */
export function prose(length, seed = 1) {
  const words = ['extent ', 'chunk ', 'root ', 'leaf ', 'generation ', 'snapshot\n'];
  const random = new SeededRandom(seed);
  const bytes = Buffer.alloc(length);
  for (let at = 0; at < length;) at += bytes.write(words[random.below(words.length)], at, 'latin1');
  return bytes;
}
