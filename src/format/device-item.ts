import { copyOf, getU64, set64, viewOf } from '../base/bytes.js';
import { ItemType, ObjectId } from './constants.js';
import { Key } from './key.js';

export const DEVICE_ITEM_SIZE = 98;

/** One device of a volume, as the chunk tree and that device's superblock record it. */
export interface DeviceItem {
  readonly id: number;
  totalBytes: number;
  /** The bytes that chunks take. */
  bytesUsed: number;
  readonly sectorSize: number;
  /** For a seed device, the generation of its volume; otherwise 0. */
  readonly generation: number;
  readonly uuid: Uint8Array;
  /** The metadata UUID of the volume that the device belongs to. */
  readonly fsid: Uint8Array;
}

export function deviceItemKey(id: number): Key {
  return Key.of(ObjectId.DEV_ITEMS, ItemType.DEV_ITEM, id);
}

export function decodeDeviceItem(bytes: Uint8Array): DeviceItem {
  const view = viewOf(bytes);
  return {
    id: getU64(view, 0),
    totalBytes: getU64(view, 8),
    bytesUsed: getU64(view, 16),
    sectorSize: view.getUint32(32, true),
    generation: getU64(view, 44),
    uuid: copyOf(bytes, 66, 82),
    fsid: copyOf(bytes, 82, 98),
  };
}

export function encodeDeviceItem(item: DeviceItem): Uint8Array {
  const bytes = new Uint8Array(DEVICE_ITEM_SIZE);
  const view = viewOf(bytes);
  set64(view, 0, item.id);
  set64(view, 8, item.totalBytes);
  set64(view, 16, item.bytesUsed);
  for (const at of [24, 28, 32]) view.setUint32(at, item.sectorSize, true);
  set64(view, 44, item.generation);
  bytes.set(item.uuid, 66);
  bytes.set(item.fsid, 82);
  return bytes;
}
