import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { isSynchronous } from '../task/device-requests.js';
import { currentFiber } from '../task/scheduler.js';

/** Refuses a device that the running task's mount could not reach. */
export function requireUsableDevice(device: BlockDevice): void {
  if (!currentFiber().scheduler.synchronous || isSynchronous(device)) return;
  const cause =
    'synchronous use needs a device with readSync, writeSync and flushSync, and this one lacks some of them';
  throw new BtrfsError('ENOTSUP', `${cause}: use a device that has them, or promise calls on an ordinary mount`);
}
