import { createReadStream, createWriteStream, readLines } from '#platform';
import { BtrfsError } from '../../base/errors.js';
import type { EncodedData } from '../../files/data/encoded.js';
import type { StreamedFile, StreamOptions, UseFile } from '../../platform/stream-source.js';
import { Future } from '../../task/future.js';
import { DONE, type Task } from '../../task/task.js';
import type { Bytes, TextEncoding } from '../arguments/encodings.js';
import type { TransferOptions } from '../arguments/transfers.js';
import { type Time, toEncodingOptions, toOptions } from '../arguments/values.js';
import type { ArgumentsOf, OperationName, ResultOf } from '../backend/backend.js';
import { callbackRefused, endsInCallback } from '../drivers.js';
import type { BigIntStats, StatOptions, Stats } from '../handles/stats.js';
import type { FileData, ReadFileOptions, WriteFileOptions } from '../handles/whole-file.js';
import type { HostHandleResult } from '../host-types.js';
import { type BatchOptions, type BatchWriter, PartWriter, pull } from './batches.js';
import type { Descriptor } from './descriptor.js';
import { Emitter } from './emitter.js';
import {
  abortableFile,
  type FileLines,
  type FileReadStream,
  type FileStreamOptions,
  type FileWebStream,
  type FileWriteStream,
  webStreamOf,
} from './streams.js';
import * as calls from './transfer-calls.js';

/** The promise calls that Node's handle has too, and that a program may take for callback calls. */
const NODE_CALLS = [
  ...(['appendFile', 'chmod', 'chown', 'close', 'datasync', 'read', 'readFile', 'readv'] as const),
  ...(['stat', 'sync', 'truncate', 'utimes', 'write', 'writeFile', 'writev'] as const),
];

/**
 * An open file, as Node's `FileHandle`. It keeps the file alive, even without a name, until it is closed, and then emits
 * `'close'`.
 * @public
 */
export class FileHandle extends Emitter {
  readonly #file: Descriptor;
  #closing: Future<void> | undefined = undefined;

  /** @internal */
  constructor(file: Descriptor) {
    super();
    this.#file = file;
  }

  static {
    for (const name of NODE_CALLS) {
      const call = this.prototype[name] as (...args: unknown[]) => Promise<never>;
      this.prototype[name] = function (this: FileHandle, ...args: unknown[]) {
        return endsInCallback(args) ? Promise.reject(callbackRefused(name)) : call.apply(this, args);
      };
    }
  }

  /** For the calls that take a handle in place of a path. @internal */
  static descriptorOf(handle: FileHandle): Descriptor {
    return handle.#file;
  }

  /** The number for the calls of `toNodeFs` on the same files, or -1 once it is closed. It means nothing to the host. */
  get fd(): number {
    return this.#file.isOpen ? this.#file.fd : -1;
  }

  /** Reads into a part of a buffer. */
  read<T extends ArrayBufferView>(
    buffer: T,
    offset?: TransferOptions | number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffer: T }>;
  /** Reads into the given buffer, or into a new one of 16 KiB. */
  read<T extends ArrayBufferView = Bytes>(
    options?: TransferOptions & { buffer?: T },
  ): Promise<{ bytesRead: number; buffer: T }>;
  read(
    buffer?: ArrayBufferView | (TransferOptions & { buffer?: ArrayBufferView }),
    offset?: TransferOptions | number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffer: ArrayBufferView }> {
    return this.#run(calls.read(this.#file, buffer, offset, length, position));
  }

  /** Writes a part of a buffer: all of it, or nothing. */
  write<T extends ArrayBufferView>(
    buffer: T,
    offset?: TransferOptions | number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesWritten: number; buffer: T }>;
  /** Writes text. */
  write(
    text: string,
    position?: number | bigint | null,
    encoding?: TextEncoding | null,
  ): Promise<{ bytesWritten: number; buffer: string }>;
  write(
    buffer: ArrayBufferView | string,
    offset?: TransferOptions | number | bigint | null,
    length?: number | TextEncoding | null,
    position?: unknown,
  ): Promise<{ bytesWritten: number; buffer: ArrayBufferView | string }> {
    return this.#run(calls.writeUnlessEmpty(this.#file, buffer, offset, length, position));
  }

  /** Fills several buffers with one read. */
  readv<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffers: T }> {
    return this.#run(calls.readv(this.#file, buffers, position));
  }

  /** Writes several buffers as one. */
  writev<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
  ): Promise<{ bytesWritten: number; buffers: T }> {
    return this.#run(calls.writev(this.#file, buffers, position));
  }

  /** The bytes from the file's position to its end. */
  readFile(options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Bytes>;
  /** The text from the file's position to its end. */
  readFile(options: (ReadFileOptions & { encoding: TextEncoding }) | TextEncoding): Promise<string>;
  /** Either, as the options say. */
  readFile(options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes>;
  readFile(options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes> {
    return this.#run(calls.readFile(this.#file, options));
  }

  /** Writes at the file's position. As in Node, what lies beyond the data stays. */
  writeFile(data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void> {
    return this.#run(calls.writeFile(this.#file, data, options));
  }

  /** The same as `writeFile`: the flags that the file was opened with decide where data goes. */
  appendFile(data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void> {
    return this.writeFile(data, options);
  }

  /** A Node stream of the file's bytes. Other hosts have `readableWebStream`. */
  createReadStream(options?: FileStreamOptions): FileReadStream {
    return this.#stream(createReadStream, options) as FileReadStream;
  }

  /** A Node stream into the file. On other hosts, give `writeFile` a web stream. */
  createWriteStream(options?: FileStreamOptions): FileWriteStream {
    return this.#stream(createWriteStream, options) as FileWriteStream;
  }

  /** The lines of the file. On Node it is a `readline` interface. */
  readLines(options?: FileStreamOptions): FileLines {
    return this.#stream(readLines, options) as FileLines;
  }

  #stream<T>(create: (file: StreamedFile, options: StreamOptions, use: UseFile) => T, given?: FileStreamOptions): T {
    const options = toEncodingOptions(given);
    const file = options.signal ? abortableFile(this, this.#file, options.signal) : this;
    return create(file, options, (stop) => this.#file.backend.keepOpen(this.#file.fd, stop));
  }

  /** A web stream of bytes from the file's position on. It leaves the file open, unless `autoClose` is set. */
  readableWebStream(options?: { type?: 'bytes'; autoClose?: boolean }): FileWebStream {
    const { autoClose } = toOptions(options);
    if (!this.#file.isOpen) throw new BtrfsError('ERR_INVALID_STATE', 'the file is closed');
    return webStreamOf(this.#file, () => (autoClose ? this.close() : undefined)) as FileWebStream;
  }

  /** The file's bytes in batches, through transforms of `node:stream/iter`. A last argument may be {@link BatchOptions}. */
  pull(...args: unknown[]): HostHandleResult<'pull', AsyncIterable<Uint8Array[]>> {
    return pull('pull', this.#file, () => this.close(), args) as ReturnType<FileHandle['pull']>;
  }

  /** `pull` for a loop that does not wait. It needs a synchronous mount. */
  pullSync(...args: unknown[]): Iterable<Uint8Array[]> {
    return pull('pullSync', this.#file, () => this.close(), args) as Iterable<Uint8Array[]>;
  }

  /** A sink for `pipeTo` of `node:stream/iter`. */
  writer(options?: BatchOptions): BatchWriter {
    return new PartWriter(this.#file, () => this.close(), options);
  }

  /** Sets the size. */
  truncate(size?: number): Promise<void> {
    return this.#perform('ftruncate', [this.#file.fd, size]);
  }

  /** Gives the holes in a range space of their own. The file grows to cover the range, unless `keepSize` is set. */
  allocate(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    return this.#perform('allocate', [this.#file.fd, offset, length, options]);
  }

  /** Frees a range, which then reads as zeros. The size stays. */
  punchHole(offset: number, length: number): Promise<void> {
    return this.#perform('punchHole', [this.#file.fd, offset, length]);
  }

  /** Makes a range read as zeros, with space of its own. The file grows to cover it, unless `keepSize` is set. */
  zeroRange(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    return this.#perform('zeroRange', [this.#file.fd, offset, length, options]);
  }

  /** What is stored from `position` on: a compressed extent as it is, or plain bytes. Nothing at the file's end. */
  readEncoded(position: number): Promise<EncodedData | undefined> {
    return this.#perform('readEncoded', [this.#file.fd, position]);
  }

  /** Stores what `readEncoded` gave, without recoding it wherever this file can hold it as it is. */
  writeEncoded(encoded: EncodedData, position: number): Promise<void> {
    return this.#perform('writeEncoded', [this.#file.fd, encoded, position]);
  }

  /** The offset of the next data or hole, or ENXIO as `lseek` gives it. The file's position stays. */
  seek(offset: number, whence: 'data' | 'hole'): Promise<number> {
    return this.#perform('seek', [this.#file.fd, offset, whence]);
  }

  /** The file's attributes. */
  stat(options?: StatOptions & { bigint?: false }): Promise<Stats>;
  /** The file's attributes, exactly. */
  stat(options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  /** Either, as `bigint` says. */
  stat(options?: StatOptions): Promise<Stats | BigIntStats>;
  stat(options?: StatOptions): Promise<Stats | BigIntStats> {
    return this.#perform('fstat', [this.#file.fd, options]);
  }

  /** Sets the permissions. */
  chmod(mode: number | string): Promise<void> {
    return this.#perform('fchmod', [this.#file.fd, mode]);
  }

  /** Sets the owner and group. -1 leaves either as it is. */
  chown(uid: number, gid: number): Promise<void> {
    return this.#perform('fchown', [this.#file.fd, uid, gid]);
  }

  /** Sets the times of access and modification. */
  utimes(atime: Time, mtime: Time): Promise<void> {
    return this.#perform('futimes', [this.#file.fd, atime, mtime]);
  }

  /** Makes the file durable. Inside a transaction, only its commit does that. */
  sync(): Promise<void> {
    return this.#perform('fsync', [this.#file.fd]);
  }

  /** The same as `sync`: on btrfs, new data is always new metadata too. */
  datasync(): Promise<void> {
    return this.#perform('fdatasync', [this.#file.fd]);
  }

  /** Ends the file's Node streams, waits for them and for the calls in progress, and closes it. Closing it again does nothing. */
  close(): Promise<void> {
    const { backend, fd, isOpen } = this.#file;
    if (this.#closing) return this.#run(this.#closing);
    // A stream that is told of this close calls it again at once.
    const closing = (this.#closing = new Future());
    const work = backend.scheduler.spawn(isOpen ? backend.perform('close', [fd]) : DONE);
    work.onEnd(() => closing.follow(work));
    this.emit('close');
    return this.#run(closing);
  }

  /** Closes the file. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #perform<Name extends OperationName>(name: Name, args: ArgumentsOf<Name>): Promise<ResultOf<Name>> {
    return this.#run(this.#file.backend.perform(name, args));
  }

  #run<T>(task: Task<T>): Promise<T> {
    return this.#file.backend.scheduler.run(task);
  }
}
