// What the disks hold: now, and after a power cut.
import { sha256 } from '../../codec/checksum/sha256.js';
import type { SeededRandom } from '../../base/random.js';
import { encodeText } from '../../base/text.js';
import type { BlockDevice } from '../../device/block-device.js';
import { SUPERBLOCK_OFFSETS } from '../../format/superblock.js';
import { PowerSupply } from '../power-supply.js';
import type { SimulatedDisk } from '../simulated-disk.js';
import { copiesOf } from './layouts.js';

/** Where a superblock has its generation, and the addresses of its root, chunk and log trees. */
const ROOTS = [72, 104] as const;
/** The share of other writes at which a cut is kept. */
const OTHER_WRITES = 0.004;

/** Two digits for each byte. */
export const hexOf = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');

/** What a power cut now would leave. */
export function afterPowerCut(disks: readonly SimulatedDisk[], reorder = false): SimulatedDisk[] {
  const power = new PowerSupply();
  return disks.map((disk) => disk.afterPowerCut({ power, reorder }));
}

/**
 * Calls `onCut(disks)` with what a power cut would leave of every commit and every fsync. It looks just before the next
 * superblock is written: by then all that could harm the state has reached the disks, and all that the state
 * acknowledges has resolved. `method` is the form of `write` that the mount uses, and `devices` are what it writes to, if
 * those wrap the disks. Gives a function that stops it.
 */
export function watchCommits(
  disks: readonly SimulatedDisk[],
  method: 'write' | 'writeSync',
  pick: SeededRandom,
  onCut: (left: SimulatedDisk[], isCommit: boolean) => void,
  devices: readonly BlockDevice[] = disks,
): () => void {
  let published: string | undefined;
  const stops = disks.map(({ power }, index) => {
    const device = devices[index] as Record<typeof method, (data: Uint8Array, offset: number) => unknown>;
    const write = device[method];
    device[method] = (data, offset) => {
      const roots = offset === SUPERBLOCK_OFFSETS[0] ? hexOf(data.subarray(...ROOTS)) : published;
      const isCommit = roots !== published;
      published = roots;
      if (power.isOn && (isCommit || pick.chance(OTHER_WRITES))) onCut(afterPowerCut(disks), isCommit);
      return write.call(device, data, offset);
    };
    return () => (device[method] = write);
  });
  return () => stops.forEach((stop) => stop());
}

/** A hash of every byte on the disks. */
export function digestOf(disks: readonly SimulatedDisk[]): string {
  const parts = copiesOf(disks).flatMap((disk) => [
    { disk, label: `${disk.size}`, offset: 0, length: 0 },
    ...disk.writtenRanges().map(({ offset, length }) => ({ disk, label: ` ${offset} ${length} `, offset, length })),
  ]);
  const all = new Uint8Array(parts.reduce((total, { label, length }) => total + label.length + length, 0));
  let at = 0;
  for (const { disk, label, offset, length } of parts) {
    all.set(encodeText(label), at);
    at += label.length;
    if (length > 0) disk.readSync(all.subarray(at, (at += length)), offset);
  }
  const digest = new Uint8Array(sha256.size);
  sha256.digest(all, 0, all.length, digest, 0);
  return hexOf(digest);
}
