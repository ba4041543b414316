import type { BlockDevice } from './block-device.js';
import { checkRange } from './requests.js';

/** A range of another device, such as a partition. No request reaches outside it, and it cannot be resized. */
export class WindowDevice implements BlockDevice {
  readonly discard?: (offset: number, length: number) => Promise<void>;
  readonly readSync?: (into: Uint8Array, offset: number) => void;
  readonly writeSync?: (data: Uint8Array, offset: number) => void;
  readonly flushSync?: () => void;
  readonly discardSync?: (offset: number, length: number) => void;

  constructor(
    readonly whole: BlockDevice,
    private readonly start: number,
    readonly size: number,
  ) {
    if (whole.discard)
      this.discard = async (offset, length) => whole.discard?.(this.place('discard', offset, length), length);
    if (whole.readSync)
      this.readSync = (into, offset) => whole.readSync?.(into, this.place('read', offset, into.length));
    if (whole.writeSync)
      this.writeSync = (data, offset) => whole.writeSync?.(data, this.place('write', offset, data.length));
    if (whole.flushSync) this.flushSync = () => whole.flushSync?.();
    if (whole.discardSync)
      this.discardSync = (offset, length) => whole.discardSync?.(this.place('discard', offset, length), length);
  }

  get readOnly(): boolean | undefined {
    return this.whole.readOnly;
  }

  get writesTo(): BlockDevice['writesTo'] {
    return { device: this.whole, offset: this.start };
  }

  async read(into: Uint8Array, offset: number): Promise<void> {
    await this.whole.read(into, this.place('read', offset, into.length));
  }

  async write(data: Uint8Array, offset: number): Promise<void> {
    await this.whole.write(data, this.place('write', offset, data.length));
  }

  flush(): Promise<void> {
    return this.whole.flush();
  }

  /** Checks a request, and gives its offset on the whole device. */
  private place(verb: string, offset: number, length: number): number {
    checkRange(this, verb, offset, length);
    return this.start + offset;
  }
}
