import { alignDown, alignUp } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import { readDevice } from '../task/device-requests.js';
import type { Task } from '../task/task.js';
import { deviceError } from './member.js';

/** Reads from a multiple of 512. What lies beyond the device's last whole sector reads as zeros. */
export function* readPadded(device: BlockDevice, offset: number, length: number): Task<Uint8Array> {
  const bytes = new Uint8Array(alignUp(length, DEVICE_SECTOR));
  const present = Math.min(bytes.length, alignDown(device.size, DEVICE_SECTOR) - offset);
  try {
    if (present > 0) yield* readDevice(device, bytes.subarray(0, present), offset);
  } catch (cause) {
    throw deviceError(`reading at ${offset}`, cause);
  }
  return bytes;
}
