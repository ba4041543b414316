import { yieldToEventLoop } from '#platform';
import { BtrfsError, ignore } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import { KiB, MiB, parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from './block-device.js';
import { HttpRanges } from './http-ranges.js';
import { checkMilliseconds, checkRange } from './requests.js';

/** Options of {@link HttpDevice.open}: those of `fetch`, such as `headers` and `signal`, and these. @public */
export interface HttpOptions extends RequestInit {
  /** The memory for fetched bytes. The default is 32 MiB. */
  cacheSize?: Size;
  /** How often a request is repeated after a network error, a time-out or a status such as 503. The default is 3. */
  retries?: number;
  /** The milliseconds that the server may be silent while an answer is due, or may ask us to wait. The default is 30,000. */
  timeout?: number;
}

/** A round trip costs more than this many bytes do, and tree blocks that are read together often lie together. */
const BLOCK = 64 * KiB;
/** The first request brings the superblock. */
const OPENING_BLOCKS = 2;
const MOST_BLOCKS_IN_A_REQUEST = 64;
/** As many as a browser gives to one HTTP/1.1 server. */
const MOST_REQUESTS = 6;

interface Wanted {
  readonly bytes: Promise<Uint8Array>;
  resolve(bytes: Uint8Array): void;
  reject(error: unknown): void;
}

/** A read-only image on a web server, read through range requests. An `OverlayDevice` makes it writable. @public */
export class HttpDevice implements BlockDevice {
  /** In bytes. */
  readonly size: number;
  /** Always. */
  readonly readOnly = true;
  readonly #ranges: HttpRanges;
  readonly #capacity: number;
  /** By block number, from the least recently used. */
  readonly #cache = new Map<number, Uint8Array>();
  /** Blocks that are queued or on their way. */
  readonly #wanted = new Map<number, Wanted>();
  readonly #queued = new Set<number>();
  #running = 0;

  private constructor(ranges: HttpRanges, capacity: number) {
    this.size = ranges.size;
    this.#ranges = ranges;
    this.#capacity = capacity;
  }

  /** Makes the first request. In a browser, `url` may be relative to the page. */
  static async open(url: string | URL, options: HttpOptions = {}): Promise<HttpDevice> {
    const { cacheSize = 32 * MiB, retries = 3, timeout = 30_000, ...init } = options;
    const capacity = Math.floor(parseSize(cacheSize, 'cacheSize') / BLOCK);
    if (!Number.isInteger(retries) || retries < 0) {
      throw new BtrfsError('EINVAL', `retries must be a whole number, not ${retries}`);
    }
    const ranges = new HttpRanges(url, { init, retries, timeout: checkMilliseconds('timeout', timeout, 1) });
    try {
      const opening = await ranges.fetch(0, OPENING_BLOCKS * BLOCK);
      const device = new HttpDevice(ranges, capacity);
      device.#store(0, opening);
      return device;
    } catch (error) {
      ranges.stop(error as BtrfsError);
      throw error;
    }
  }

  /** The requests made and the bytes received so far, and the bytes in the cache. */
  get stats(): { requests: number; bytes: number; cached: number } {
    return { requests: this.#ranges.requests, bytes: this.#ranges.bytes, cached: this.#cache.size * BLOCK };
  }

  /** Fills `into` from the cache and the server. Reads of neighbouring blocks share a request. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    this.#ranges.check();
    checkRange(this, 'read', offset, into.length);
    const parts: Promise<void>[] = [];
    for (let block = Math.floor(offset / BLOCK); block * BLOCK < offset + into.length; block++) {
      const skip = offset - block * BLOCK;
      const copy = (bytes: Uint8Array): void =>
        into.set(bytes.subarray(Math.max(skip, 0), skip + into.length), Math.max(-skip, 0));
      const cached = this.#cache.get(block);
      if (cached) {
        this.#cache.delete(block);
        this.#cache.set(block, cached);
        copy(cached);
      } else parts.push(this.#want(block).then(copy));
    }
    await allFinished(parts);
  }

  /** Always rejects, with `EROFS`. */
  write(data: Uint8Array, offset: number): Promise<void>;
  async write(): Promise<void> {
    throw new BtrfsError('EROFS', `${this.#ranges.name} is read-only: put an OverlayDevice on top to write`);
  }

  /** Does nothing. */
  async flush(): Promise<void> {}

  /** Cancels requests in flight and frees the cache. */
  async close(): Promise<void> {
    this.#ranges.stop(new BtrfsError('EBADF', `${this.#ranges.name} is closed`));
    this.#cache.clear();
  }

  /** The same as {@link HttpDevice.close}. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #want(block: number): Promise<Uint8Array> {
    const known = this.#wanted.get(block);
    if (known) return known.bytes;
    let [resolve, reject]: [Wanted['resolve'], Wanted['reject']] = [ignore, ignore];
    const bytes = new Promise<Uint8Array>((...settle) => ([resolve, reject] = settle));
    this.#wanted.set(block, { bytes, resolve, reject });
    // Reads that start in the same turn of the event loop are merged.
    if (this.#queued.size === 0) void yieldToEventLoop().then(() => this.#dispatch());
    this.#queued.add(block);
    return bytes;
  }

  /** Requests the oldest queued block with its queued neighbours, for as long as there is room. */
  #dispatch(): void {
    for (const oldest of this.#queued) {
      if (this.#running === MOST_REQUESTS) return;
      this.#queued.delete(oldest);
      let [first, end] = [oldest, oldest + 1];
      while (end - first < MOST_BLOCKS_IN_A_REQUEST && this.#queued.delete(end)) end++;
      while (end - first < MOST_BLOCKS_IN_A_REQUEST && this.#queued.delete(first - 1)) first--;
      void this.#fetchBlocks(first, end);
    }
  }

  async #fetchBlocks(first: number, end: number): Promise<void> {
    this.#running++;
    try {
      this.#store(first, await this.#ranges.fetch(first * BLOCK, end * BLOCK));
    } catch (error) {
      for (let block = first; block < end; block++) this.#wanted.get(block)?.reject(error);
    }
    for (let block = first; block < end; block++) this.#wanted.delete(block);
    this.#running--;
    this.#dispatch();
  }

  #store(first: number, run: Uint8Array): void {
    for (let block = first, at = 0; at < run.length; block++, at += BLOCK) {
      // A view would keep the whole run in memory.
      const bytes = run.slice(at, at + BLOCK);
      this.#wanted.get(block)?.resolve(bytes);
      this.#cache.set(block, bytes);
    }
    for (const block of this.#cache.keys()) {
      if (this.#cache.size <= this.#capacity) break;
      this.#cache.delete(block);
    }
  }
}
