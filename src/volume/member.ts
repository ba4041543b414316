import { BtrfsError, reasonOf } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import type { DeviceItem } from '../format/device-item.js';

/** Turns whatever a device threw into one of our errors. */
export function deviceError(what: string, cause: unknown): BtrfsError {
  return new BtrfsError('EIO', `${what} failed: ${reasonOf(cause)}`, { cause });
}

/** One device of a mounted volume. */
export class Member {
  private unflushed = false;

  constructor(
    readonly device: BlockDevice,
    public item: DeviceItem,
  ) {}

  async read(into: Uint8Array, offset: number): Promise<void> {
    try {
      await this.device.read(into, offset);
    } catch (cause) {
      throw deviceError(`reading ${into.length} bytes at ${offset} of device ${this.item.id}`, cause);
    }
  }

  async write(data: Uint8Array, offset: number): Promise<void> {
    try {
      await this.device.write(data, offset);
      this.unflushed = true;
    } catch (cause) {
      throw deviceError(`writing ${data.length} bytes at ${offset} of device ${this.item.id}`, cause);
    }
  }

  async flush(): Promise<void> {
    if (!this.unflushed) return;
    this.unflushed = false;
    try {
      await this.device.flush();
    } catch (cause) {
      throw deviceError(`flushing device ${this.item.id}`, cause);
    }
  }
}
