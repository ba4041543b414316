import { BtrfsError } from '../base/errors.js';
import { formatSize, parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from './block-device.js';
import { checkRange } from './requests.js';
import { type ByteRange, SparseBytes } from './sparse-bytes.js';

/** A device in memory. It is sparse: only what has been written takes room, and the rest reads as zeros. @public */
export class MemoryDevice implements BlockDevice {
  #bytes = new SparseBytes();
  #size: number;

  constructor(size: Size) {
    this.#size = parseSize(size);
  }

  /** A device that holds a copy of `image`. */
  static from(image: Uint8Array): MemoryDevice {
    const device = new MemoryDevice(0);
    device.#bytes = SparseBytes.from(image);
    device.#size = image.byteLength;
    return device;
  }

  /** In bytes. */
  get size(): number {
    return this.#size;
  }

  /** The memory that the contents take. */
  get allocatedBytes(): number {
    return this.#bytes.allocated;
  }

  /** Fills `into` from `offset`. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    this.readSync(into, offset);
  }

  /** Stores a copy of `data` at `offset`. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    this.writeSync(data, offset);
  }

  /** Does nothing: a write is as durable as it will ever be. */
  async flush(): Promise<void> {
    this.flushSync();
  }

  /** Zeroes the range and gives its memory back. */
  async discard(offset: number, length: number): Promise<void> {
    this.discardSync(offset, length);
  }

  /** Grows the device with zeros, or cuts off its end. */
  async resize(size: Size): Promise<void> {
    this.resizeSync(size);
  }

  /** `read`, before it returns. The promise methods call these, so a subclass that overrides these changes both. */
  readSync(into: Uint8Array, offset: number): void {
    checkRange(this, 'read', offset, into.length);
    this.#bytes.read(into, offset);
  }

  /** `write`, before it returns. */
  writeSync(data: Uint8Array, offset: number): void {
    checkRange(this, 'write', offset, data.length);
    try {
      this.#bytes.write(data, offset);
    } catch (cause) {
      if (!(cause instanceof RangeError)) throw cause;
      throw new BtrfsError('ENOSPC', `out of memory with ${formatSize(this.allocatedBytes)} on the device`, { cause });
    }
  }

  /** `flush`, before it returns. */
  flushSync(): void {}

  /** `discard`, before it returns. */
  discardSync(offset: number, length: number): void {
    checkRange(this, 'discard', offset, length);
    this.#bytes.clear(offset, length);
  }

  /** `resize`, before it returns. */
  resizeSync(size: Size): void {
    const bytes = parseSize(size);
    if (bytes < this.#size) this.#bytes.clear(bytes, this.#size - bytes);
    this.#size = bytes;
  }

  /** An independent copy, which shares memory with this device until either is written. */
  clone(): MemoryDevice {
    const copy = new MemoryDevice(this.#size);
    copy.#bytes = this.#bytes.clone();
    return copy;
  }

  /** The ranges that may hold something other than zeros, in rising order and in units of 64 KiB. */
  writtenRanges(): ByteRange[] {
    return this.#bytes.ranges(this.#size);
  }

  /** A copy of the whole image. For a large device, read its {@link MemoryDevice.writtenRanges} instead. */
  toBytes(): Uint8Array {
    let image: Uint8Array;
    try {
      image = new Uint8Array(this.#size);
    } catch (cause) {
      const reason = `${formatSize(this.#size)} does not fit in one array: read the device's writtenRanges() instead`;
      throw new BtrfsError('EFBIG', reason, { cause });
    }
    for (const { offset, length } of this.writtenRanges()) {
      this.#bytes.read(image.subarray(offset, offset + length), offset);
    }
    return image;
  }
}
