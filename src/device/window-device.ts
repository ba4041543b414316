import type { BlockDevice } from './block-device.js';
import { checkRange } from './requests.js';

/** A range of another device, such as a partition. No request reaches outside it, and it cannot be resized. */
export class WindowDevice implements BlockDevice {
  readonly discard?: (offset: number, length: number) => Promise<void>;

  constructor(
    readonly whole: BlockDevice,
    private readonly start: number,
    readonly size: number,
  ) {
    if (!whole.discard) return;
    this.discard = async (offset, length) => {
      checkRange(this, 'discard', offset, length);
      await whole.discard?.(start + offset, length);
    };
  }

  get readOnly(): boolean | undefined {
    return this.whole.readOnly;
  }

  get writesTo(): BlockDevice['writesTo'] {
    return { device: this.whole, offset: this.start };
  }

  async read(into: Uint8Array, offset: number): Promise<void> {
    checkRange(this, 'read', offset, into.length);
    await this.whole.read(into, this.start + offset);
  }

  async write(data: Uint8Array, offset: number): Promise<void> {
    checkRange(this, 'write', offset, data.length);
    await this.whole.write(data, this.start + offset);
  }

  flush(): Promise<void> {
    return this.whole.flush();
  }
}
