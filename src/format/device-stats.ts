import { getI64, set64, viewOf } from '../base/bytes.js';
import { ItemType, ObjectId } from './constants.js';
import { Key } from './key.js';

/** btrfs's five error counters of one device. @public */
export interface DeviceErrors {
  /** Writes that failed. */
  write: number;
  /** Reads that failed. */
  read: number;
  /** Flushes that failed. */
  flush: number;
  /** Sectors and tree blocks with wrong contents. */
  corruption: number;
  /** Whole tree blocks of the wrong generation, as a lost write leaves them. */
  generation: number;
}

/** In their order on disk. */
export const ERROR_KINDS = ['write', 'read', 'flush', 'corruption', 'generation'] as const;

export function deviceStatsKey(deviceId: number): Key {
  return Key.of(ObjectId.DEV_STATS, ItemType.PERSISTENT_ITEM, deviceId);
}

/** Counters that the item is too short for are 0. */
export function decodeDeviceStats(bytes: Uint8Array): DeviceErrors {
  const [write, read, flush, corruption, generation] = ERROR_KINDS.map((_, index) =>
    8 * index + 8 <= bytes.length ? getI64(viewOf(bytes), 8 * index) : 0,
  );
  return { write, read, flush, corruption, generation };
}

export function encodeDeviceStats(errors: DeviceErrors): Uint8Array {
  const bytes = new Uint8Array(8 * ERROR_KINDS.length);
  ERROR_KINDS.forEach((kind, index) => set64(viewOf(bytes), 8 * index, errors[kind]));
  return bytes;
}
