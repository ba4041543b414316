import { BtrfsError, ignore } from '../base/errors.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { checkRange } from '../device/requests.js';
import { InFlight } from '../task/locks.js';
import { Scheduler } from '../task/scheduler.js';
import { browserError } from './browser-error.js';
import { findFile, locate, type OpfsCall, type OpfsChannel, OpfsFile, type OpfsResult } from './opfs-file.js';
import { OpfsProxy } from './opfs-proxy.js';

/**
 * An image in the origin private file system, which outlives the page. It has one writer at a time, across all tabs.
 * @public
 */
export class OpfsDevice implements BlockDevice {
  /** `read`, before it returns. It and the next three are there if the device was opened in a dedicated worker. */
  readonly readSync?: (into: Uint8Array, offset: number) => void;
  /** `write`, before it returns. */
  readonly writeSync?: (data: Uint8Array, offset: number) => void;
  /** `flush`, before it returns. */
  readonly flushSync?: () => void;
  /** `resize`, before it returns. */
  readonly resizeSync?: (size: Size) => void;
  readonly #channel: OpfsChannel;
  readonly #inFlight = new InFlight();
  #size = 0;
  #flushFailure: unknown;
  #closed: Promise<void> | undefined;

  private constructor(
    /** From the root of the origin private file system. */
    readonly path: string,
  ) {
    const file = OpfsFile.available ? new OpfsFile() : undefined;
    this.#channel = file ?? new OpfsProxy();
    if (!file) return;
    const transfer = (verb: 'read' | 'write', bytes: Uint8Array, offset: number): void => {
      checkRange(this, verb, offset, bytes.length);
      this.#callNow(verb, () => file.transfer(verb, bytes, offset));
    };
    this.readSync = (into, offset) => transfer('read', into, offset);
    this.writeSync = (data, offset) => transfer('write', data, offset);
    this.flushSync = () => {
      try {
        this.#callNow('flush', () => file.flush());
      } catch (error) {
        this.#flushFailure ??= error;
      }
      if (this.#flushFailure) throw this.#flushFailure;
    };
    this.resizeSync = (size) => {
      const bytes = parseSize(size);
      this.#callNow('truncate', () => file.truncate(bytes));
      this.#size = bytes;
    };
  }

  /** Opens an image for reading and writing. It is `ENOENT` if there is none, and `EBUSY` if it has a writer. */
  static async open(path: string): Promise<OpfsDevice> {
    let device: OpfsDevice | undefined;
    try {
      await findFile(path);
      device = new OpfsDevice(path);
      device.#size = (await device.#call({ kind: 'open', path })) as number;
      return device;
    } catch (cause) {
      if (device) device.#channel.end?.();
      throw browserError(cause, 'open', path);
    }
  }

  /** Makes an image of zeros, and its directories. One that exists and is not empty is `EEXIST` without `force`. */
  static async create(path: string, size: Size, options: { force?: boolean } = {}): Promise<OpfsDevice> {
    const bytes = parseSize(size);
    let device: OpfsDevice | undefined;
    try {
      const [directory, name] = await locate(path, true);
      await directory.getFileHandle(name, { create: true });
      device = await OpfsDevice.open(path);
      if (device.size > 0 && !options.force) {
        throw new BtrfsError('EEXIST', 'the image exists: open it, or pass force to replace it', {
          syscall: 'open',
          path,
        });
      }
      // A size beyond the quota must not cost the old image.
      if (bytes > device.size) await device.resize(bytes);
      await device.resize(0);
      await device.resize(bytes);
      return device;
    } catch (cause) {
      await device?.close().catch(ignore);
      if (device?.size === 0) await OpfsDevice.remove(path).catch(ignore);
      throw browserError(cause, 'open', path);
    }
  }

  /** The image as a `File`, to download, upload or read with a `BlobDevice`. It takes no lock, and loads nothing. */
  static async getFile(path: string): Promise<File> {
    try {
      return await (await findFile(path)).getFile();
    } catch (cause) {
      throw browserError(cause, 'open', path);
    }
  }

  /** Deletes an image. It is `EBUSY` while the image is open. */
  static async remove(path: string): Promise<void> {
    try {
      const [directory, name] = await locate(path, false);
      await directory.removeEntry(name);
    } catch (cause) {
      throw browserError(cause, 'unlink', path);
    }
  }

  /** In bytes. */
  get size(): number {
    return this.#size;
  }

  /** Fills `into` from `offset`. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    checkRange(this, 'read', offset, into.length);
    into.set((await this.#call({ kind: 'read', offset, length: into.length })) as Uint8Array);
  }

  /** Writes `data` at `offset`. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    checkRange(this, 'write', offset, data.length);
    await this.#call({ kind: 'write', offset, data });
  }

  /** Makes finished writes durable. Once a flush has failed, every later one fails. */
  async flush(): Promise<void> {
    await this.#call({ kind: 'flush' }).catch((error) => (this.#flushFailure ??= error));
    if (this.#flushFailure) throw this.#flushFailure;
  }

  /** Grows the image with zeros, or cuts off its end. All of its size counts against the site's quota. */
  async resize(size: Size): Promise<void> {
    const bytes = parseSize(size);
    await this.#call({ kind: 'truncate', size: bytes });
    this.#size = bytes;
  }

  /** Waits for requests in flight and gives up the lock. It does not flush. */
  close(): Promise<void> {
    return (this.#closed ??= new Scheduler()
      .run(this.#inFlight.awaitIdle())
      .then(() => this.#send({ kind: 'close' }))
      .then(ignore)
      .finally(() => this.#channel.end?.()));
  }

  /** The same as {@link OpfsDevice.close}. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #call(call: OpfsCall): Promise<OpfsResult> {
    this.#checkOpen(call.kind);
    return this.#send(call);
  }

  #callNow(syscall: string, work: () => unknown): void {
    this.#checkOpen(syscall);
    try {
      work();
    } catch (cause) {
      throw browserError(cause, syscall, this.path);
    }
  }

  #checkOpen(syscall: string): void {
    if (this.#closed) throw new BtrfsError('EBADF', 'the device is closed', { syscall, path: this.path });
  }

  async #send(call: OpfsCall): Promise<OpfsResult> {
    this.#inFlight.enter();
    try {
      return await this.#channel.call(call);
    } catch (cause) {
      throw browserError(cause, call.kind, this.path);
    } finally {
      this.#inFlight.leave();
    }
  }
}
