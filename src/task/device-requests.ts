// Requests to a device, as tasks: inline on a synchronous mount, and overlapped on any other.
import type { BlockDevice } from '../device/block-device.js';
import { requested } from './future.js';
import { currentFiber } from './scheduler.js';
import type { Task } from './task.js';

/** Whether a device can serve a synchronous mount. */
export function isSynchronous(device: BlockDevice): boolean {
  return [device.readSync, device.writeSync, device.flushSync].every((method) => typeof method === 'function');
}

/** Fills `into`. It gives the milliseconds for which that left the thread idle. */
export function* readDevice(device: BlockDevice, into: Uint8Array, offset: number): Task<number> {
  const { scheduler, meter } = currentFiber();
  meter?.noteRead(device, into.length);
  yield* scheduler.interleave();
  if (scheduler.synchronous) {
    device.readSync?.(into, offset);
    yield* scheduler.interleave();
    return 0;
  }
  const reading = requested(() => device.read(into, offset));
  const issued = scheduler.now();
  yield* reading;
  return scheduler.now() - issued;
}

/** See {@link BlockDevice.write}. */
export function* writeDevice(device: BlockDevice, data: Uint8Array, offset: number): Task<void> {
  const { scheduler, meter } = currentFiber();
  meter?.noteWrite(device, data.length);
  yield* scheduler.interleave();
  if (!scheduler.synchronous) return yield* requested(() => device.write(data, offset));
  device.writeSync?.(data, offset);
  yield* scheduler.interleave();
}

/** See {@link BlockDevice.flush}. */
export function* flushDevice(device: BlockDevice): Task<void> {
  const { scheduler, meter } = currentFiber();
  if (meter) meter.trafficOf(device).flushes++;
  yield* scheduler.interleave();
  if (!scheduler.synchronous) return yield* requested(() => device.flush());
  device.flushSync?.();
  yield* scheduler.interleave();
}

/** Whether a mount, by default the running task's, can tell the device of unused ranges. */
export function canDiscard(device: BlockDevice, { synchronous } = currentFiber().scheduler): boolean {
  return (synchronous ? device.discardSync : device.discard) !== undefined;
}

/** Does nothing unless {@link canDiscard}. */
export function* discardOnDevice(device: BlockDevice, offset: number, length: number): Task<void> {
  const { scheduler, meter } = currentFiber();
  if (meter && canDiscard(device)) meter.trafficOf(device).discards++;
  yield* scheduler.interleave();
  if (scheduler.synchronous) device.discardSync?.(offset, length);
  else yield* requested(() => device.discard?.(offset, length));
}

/** Whether the running task's mount can change the device's size. */
export function canResize(device: BlockDevice): boolean {
  return (currentFiber().scheduler.synchronous ? device.resizeSync : device.resize) !== undefined;
}

/** Does nothing unless {@link canResize}. */
export function* resizeDevice(device: BlockDevice, size: number): Task<void> {
  if (currentFiber().scheduler.synchronous) device.resizeSync?.(size);
  else yield* requested(() => device.resize?.(size));
}
