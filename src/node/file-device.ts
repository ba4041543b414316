import { fdatasync, fdatasyncSync, ftruncateSync, read, readSync, write, writeSync } from 'node:fs';
import { BtrfsError } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import { GiB, parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { checkRange } from '../device/requests.js';
import { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { BlockingBudget } from './blocking-budget.js';
import { Flusher } from './flusher.js';
import { hostError } from './host-error.js';
import { hostCalls } from './host/calls.js';
import { hostPathText, onHost } from './host/paths.js';
import { createImageFile, type ImageFile, openImageFile } from './image-file.js';

/** Node takes a request's length as a signed 32-bit number. */
const LARGEST_CALL = GiB;

type Direction = 'read' | 'write';
type Request = [fd: number, bytes: Uint8Array, start: number, length: number, position: number];
type SyncCall = (...request: Request) => number;
type AsyncCall = (...request: [...Request, done: (error: Error | null, count: number) => void]) => void;

/** An image file or a real block device. Only one `FileDevice` at a time can have it open for writing. @public */
export class FileDevice implements BlockDevice {
  /** The path that the device was opened by. */
  readonly path: string;
  /** Whether writes are refused with `EROFS`. */
  readonly readOnly: boolean;
  readonly #file: ImageFile;
  readonly #flusher: Flusher;
  // Reads may wait for the disk while writes only fill the cache, so each is judged alone.
  readonly #budgets = { read: new BlockingBudget('read'), write: new BlockingBudget('write') };
  readonly #inFlight = new Set<Promise<void>>();
  #size: number;
  #closing: Promise<void> | undefined;

  private constructor(path: string, file: ImageFile, readOnly: boolean) {
    this.path = path;
    this.readOnly = readOnly;
    this.#file = file;
    this.#size = file.size;
    this.#flusher = new Flusher(
      () =>
        new Promise((resolve, reject) =>
          fdatasync(file.fd, (error) => (error ? reject(hostError(error, 'fdatasync', path)) : resolve())),
        ),
    );
  }

  /** Opens what is at `path`. A writable open fails with `EBUSY` if it has a writer or Linux has it mounted. */
  static async open(path: string | URL, options: { readOnly?: boolean } = {}): Promise<FileDevice> {
    return new Scheduler().run(FileDevice.opening(path, Boolean(options.readOnly)));
  }

  /** Makes a sparse file of zeros. Without `force`, a file that exists and is not empty is refused with `EEXIST`. */
  static async create(path: string | URL, size: Size, options: { force?: boolean } = {}): Promise<FileDevice> {
    return new Scheduler().run(FileDevice.creating(path, size, Boolean(options.force)));
  }

  /** The task behind `open`. @internal */
  static *opening(path: string | URL, readOnly: boolean): Task<FileDevice> {
    const name = hostPathText(path);
    return new FileDevice(name, yield* openImageFile(name, readOnly), readOnly);
  }

  /** The task behind `create`. @internal */
  static *creating(path: string | URL, size: Size, force: boolean): Task<FileDevice> {
    const name = hostPathText(path);
    return new FileDevice(name, yield* createImageFile(name, parseSize(size), force), false);
  }

  /** Tells the file from all others, wherever it or the process has moved since. @internal */
  get identity(): string {
    return this.#file.identity;
  }

  /** @internal */
  get lockWarning(): string | undefined {
    return this.#file.warning;
  }

  /** In bytes. */
  get size(): number {
    return this.#size;
  }

  /** Fills `into` from `offset`. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    this.#checkOpen('read');
    checkRange(this, 'read', offset, into.length);
    if (!this.#transferNow('read', into, offset)) await this.#track(this.#transferLater('read', into, offset));
  }

  /** Writes all of `data` at `offset`. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    this.#checkWritable('write');
    checkRange(this, 'write', offset, data.length);
    if (!this.#transferNow('write', data, offset)) await this.#track(this.#transferLater('write', data, offset));
    if (!this.#closing) this.#flusher.wrote(data.length);
  }

  /** Makes every finished write durable. After one failure, every later flush fails too. */
  async flush(): Promise<void> {
    this.#checkOpen('fdatasync');
    if (!this.readOnly) await this.#track(this.#flusher.flush());
  }

  /** Grows or shrinks an image file. A block device keeps its size, and only refuses one that it cannot hold. */
  async resize(size: Size): Promise<void> {
    const bytes = this.#newFileSize(size);
    if (bytes === undefined) return;
    await this.#track(new Scheduler().run(hostCalls.ftruncate(this.#file.fd, bytes))).catch((error: unknown) => {
      throw hostError(error, 'ftruncate', this.path);
    });
    this.#size = bytes;
  }

  /** `read`, before it returns. */
  readSync(into: Uint8Array, offset: number): void {
    this.#checkOpen('read');
    checkRange(this, 'read', offset, into.length);
    this.#transfer('read', into, offset);
  }

  /** `write`, before it returns. */
  writeSync(data: Uint8Array, offset: number): void {
    this.#checkWritable('write');
    checkRange(this, 'write', offset, data.length);
    this.#transfer('write', data, offset);
  }

  /** `flush`, before it returns. It is `EBUSY` while promise calls are being written back: await `flush` first. */
  flushSync(): void {
    this.#checkOpen('fdatasync');
    if (this.readOnly) return;
    if (this.#flusher.isBusy) {
      throw this.#error(
        'EBUSY',
        'earlier promise calls are still being written back: await flush() first',
        'fdatasync',
      );
    }
    this.#flusher.flushNow(() => onHost('fdatasync', this.path, () => fdatasyncSync(this.#file.fd)));
  }

  /** `resize`, before it returns. */
  resizeSync(size: Size): void {
    const bytes = this.#newFileSize(size);
    if (bytes === undefined) return;
    onHost('ftruncate', this.path, () => ftruncateSync(this.#file.fd, bytes));
    this.#size = bytes;
  }

  /** Waits for requests in flight, then closes the file and gives up the lock. It does not flush. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** `close`, before it returns, for a device that has no promise call in flight. @internal */
  closeSync(): void {
    if (this.#closing) return;
    this.#closing = Promise.resolve();
    onHost('close', this.path, () => new Scheduler(true).block(this.#file.close()));
  }

  /** The same as {@link FileDevice.close}. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    await Promise.allSettled(this.#inFlight);
    try {
      await this.#flusher.finish();
    } finally {
      await new Scheduler()
        .run(this.#file.close())
        .catch((error: unknown) => Promise.reject(hostError(error, 'close', this.path)));
    }
  }

  /** Does the request on this thread, if the budget allows it. */
  #transferNow(direction: Direction, bytes: Uint8Array, offset: number): boolean {
    const budget = this.#budgets[direction];
    const start = host.now();
    if (!budget.allows(bytes.length, start)) return false;
    try {
      this.#transfer(direction, bytes, offset);
    } finally {
      budget.record(bytes.length, start, host.now());
    }
    return true;
  }

  #transfer(direction: Direction, bytes: Uint8Array, offset: number): void {
    const { fd } = this.#file;
    const call: SyncCall = direction === 'read' ? readSync : writeSync;
    try {
      for (let done = 0; done < bytes.length;) {
        const length = Math.min(LARGEST_CALL, bytes.length - done);
        done += this.#progress(direction, call(fd, bytes, done, length, offset + done), offset + done);
      }
    } catch (error) {
      throw hostError(error, direction, this.path);
    }
  }

  async #transferLater(direction: Direction, bytes: Uint8Array, offset: number): Promise<void> {
    const { fd } = this.#file;
    const call: AsyncCall = direction === 'read' ? read : write;
    const start = host.now();
    try {
      for (let done = 0; done < bytes.length;) {
        const count = await new Promise<number>((resolve, reject) => {
          const length = Math.min(LARGEST_CALL, bytes.length - done);
          call(fd, bytes, done, length, offset + done, (error, moved) => (error ? reject(error) : resolve(moved)));
        });
        done += this.#progress(direction, count, offset + done);
      }
      this.#budgets[direction].recordTrip(bytes.length, host.now() - start);
    } catch (error) {
      throw hostError(error, direction, this.path);
    }
  }

  /** A short read or write is continued, but one that moves nothing would never end. */
  #progress(direction: Direction, count: number, offset: number): number {
    if (count > 0) return count;
    const what = direction === 'read' ? 'the image was cut short: it has no byte' : 'the image takes no more bytes';
    throw this.#error('EIO', `${what} at ${offset}`, direction);
  }

  /** The descriptor must stay open under a request: its number could go to another file. */
  async #track(request: Promise<void>): Promise<void> {
    this.#inFlight.add(request);
    try {
      await request;
    } finally {
      this.#inFlight.delete(request);
    }
  }

  /** Checks a resize. Gives nothing for a block device, which keeps its size. */
  #newFileSize(size: Size): number | undefined {
    this.#checkWritable('ftruncate');
    const bytes = parseSize(size);
    if (!this.#file.isBlockDevice) return bytes;
    if (bytes <= this.#size) return undefined;
    throw this.#error('ENOSPC', `a block device of ${this.#size} bytes cannot grow to ${bytes}`, 'ftruncate');
  }

  #checkOpen(syscall: string): void {
    if (this.#closing) throw this.#error('EBADF', 'the device is closed', syscall);
  }

  #checkWritable(syscall: string): void {
    this.#checkOpen(syscall);
    if (this.readOnly) throw this.#error('EROFS', 'the device was opened read-only', syscall);
  }

  #error(code: string, reason: string, syscall: string): BtrfsError {
    return new BtrfsError(code, reason, { syscall, path: this.path });
  }
}
