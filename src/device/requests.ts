import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from './block-device.js';

/** Every request is an aligned multiple of this. */
export const DEVICE_SECTOR = 512;

/** Refuses a request that does not lie wholly on the device. */
export function checkRange(device: BlockDevice, verb: string, offset: number, length: number): void {
  if (!Number.isInteger(offset) || !Number.isInteger(length) || offset < 0 || length < 0) {
    throw new BtrfsError('EINVAL', `cannot ${verb} ${length} bytes at ${offset}: both must be whole and not negative`);
  }
  if (offset + length > device.size) {
    throw new BtrfsError('EINVAL', `cannot ${verb} ${length} bytes at ${offset}: the device ends at ${device.size}`);
  }
}

/** Refuses a request that is not made of whole sectors of the device. */
export function checkSectors(device: BlockDevice, verb: string, offset: number, length: number): void {
  checkRange(device, verb, offset, length);
  if (offset % DEVICE_SECTOR !== 0 || length % DEVICE_SECTOR !== 0) {
    throw new BtrfsError('EINVAL', `cannot ${verb} ${length} bytes at ${offset}: both must be multiples of 512`);
  }
}

/** Gives back the option `name`, if a timer can wait that long. */
export function checkMilliseconds(name: string, value: number, least: number): number {
  if (typeof value === 'number' && value >= least && value < 2 ** 31) return value;
  throw new BtrfsError('EINVAL', `${name} must be from ${least} to 2^31 - 1 milliseconds, not ${value}`);
}
