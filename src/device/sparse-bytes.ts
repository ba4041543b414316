import { isZero } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';

const PAGE_SIZE = 64 * 1024;

/** A run of bytes on a device. @public */
export interface ByteRange {
  /** Where the run starts. */
  offset: number;
  /** In bytes. */
  length: number;
}

interface Page {
  readonly bytes: Uint8Array;
  /** Only the holder of this token may change the page in place. */
  readonly owner: symbol;
}

/** An endless array of bytes that stores only the pages written, and shares them with its clones. */
export class SparseBytes {
  #pages = new Map<number, Page>();
  #token = Symbol();

  /** A copy of `image`, in which a page of zeros takes no memory. */
  static from(image: Uint8Array): SparseBytes {
    if (!ArrayBuffer.isView(image)) throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'the image must be a Uint8Array');
    const bytes = new SparseBytes();
    for (let at = 0; at < image.byteLength; at += PAGE_SIZE) {
      const part = new Uint8Array(image.buffer, image.byteOffset + at, Math.min(PAGE_SIZE, image.byteLength - at));
      if (!isZero(part)) bytes.write(part, at);
    }
    return bytes;
  }

  /** Memory held, counting shared pages in full. */
  get allocated(): number {
    return this.#pages.size * PAGE_SIZE;
  }

  read(into: Uint8Array, offset: number): void {
    for (let done = 0; done < into.length;) {
      const index = Math.floor((offset + done) / PAGE_SIZE);
      const start = offset + done - index * PAGE_SIZE;
      const length = Math.min(PAGE_SIZE - start, into.length - done);
      const page = this.#pages.get(index);
      if (page) into.set(page.bytes.subarray(start, start + length), done);
      else into.fill(0, done, done + length);
      done += length;
    }
  }

  write(data: Uint8Array, offset: number): void {
    for (let done = 0; done < data.length;) {
      const index = Math.floor((offset + done) / PAGE_SIZE);
      const start = offset + done - index * PAGE_SIZE;
      const length = Math.min(PAGE_SIZE - start, data.length - done);
      const part = length === data.length ? data : data.subarray(done, done + length);
      const page = this.#pages.get(index);
      if (page?.owner === this.#token) page.bytes.set(part, start);
      // A copy skips the clearing that a new array gets.
      else if (length === PAGE_SIZE) this.#adopt(index, new Uint8Array(part));
      else this.#ownPage(index).set(part, start);
      done += length;
    }
  }

  /** Zeroes a range, and frees each page that this leaves empty. */
  clear(offset: number, length: number): void {
    const first = Math.floor(offset / PAGE_SIZE);
    const end = Math.ceil((offset + length) / PAGE_SIZE);
    if (end - first <= this.#pages.size) {
      for (let index = first; index < end; index++) this.#clearPage(index, offset, length);
    } else {
      for (const index of this.#pages.keys()) if (index >= first && index < end) this.#clearPage(index, offset, length);
    }
  }

  /** The runs of stored pages in rising order, cut off at `limit`. */
  ranges(limit: number): ByteRange[] {
    const ranges: ByteRange[] = [];
    for (const index of Float64Array.from(this.#pages.keys()).sort()) {
      const offset = index * PAGE_SIZE;
      if (offset >= limit) break;
      const length = Math.min(PAGE_SIZE, limit - offset);
      const last = ranges.at(-1);
      if (last && last.offset + last.length === offset) last.length += length;
      else ranges.push({ offset, length });
    }
    return ranges;
  }

  /** An independent copy. Either side copies a page when it first changes it. */
  clone(): SparseBytes {
    const copy = new SparseBytes();
    copy.#pages = new Map(this.#pages);
    this.#token = Symbol();
    return copy;
  }

  #clearPage(index: number, offset: number, length: number): void {
    if (!this.#pages.has(index)) return;
    const start = Math.max(0, offset - index * PAGE_SIZE);
    const end = Math.min(PAGE_SIZE, offset + length - index * PAGE_SIZE);
    if (end - start === PAGE_SIZE || isZero(this.#ownPage(index).fill(0, start, end))) this.#pages.delete(index);
  }

  #ownPage(index: number): Uint8Array {
    const page = this.#pages.get(index);
    if (page?.owner === this.#token) return page.bytes;
    return this.#adopt(index, page ? page.bytes.slice() : new Uint8Array(PAGE_SIZE));
  }

  #adopt(index: number, bytes: Uint8Array): Uint8Array {
    this.#pages.set(index, { bytes, owner: this.#token });
    return bytes;
  }
}
