import { createReadStream, createWriteStream, readLines } from '#platform';
import { BtrfsError } from '../../base/errors.js';
import type { EncodedData } from '../../files/data/encoded.js';
import type { StreamedFile, StreamOptions, UseFile } from '../../platform/stream-source.js';
import type { Task } from '../../task/task.js';
import type { Bytes, TextEncoding } from '../arguments/encodings.js';
import type { TransferOptions } from '../arguments/transfers.js';
import { type Time, toEncodingOptions, toOptions } from '../arguments/values.js';
import * as calls from './file-calls.js';
import type { OpenFile } from './open-file.js';
import type { BigIntStats, Stats } from './stats.js';
import {
  abortableFile,
  type FileReadStream,
  type FileStreamOptions,
  type FileWriteStream,
  webStreamOf,
} from './streams.js';
import type { FileData, ReadFileOptions, WriteFileOptions } from './whole-file.js';

/** Far above any descriptor of the host, so that one which is passed to `node:fs` by mistake gives EBADF. */
const FIRST_DESCRIPTOR = 2 ** 30;
let opened = 0;

/** An open file, as Node's `FileHandle`. It keeps the file alive, even without a name, until it is closed. @public */
export class FileHandle {
  readonly #file: OpenFile;
  readonly #descriptor = FIRST_DESCRIPTOR + (opened++ % FIRST_DESCRIPTOR);
  #closeListeners: (() => void)[] = [];

  /** @internal */
  constructor(file: OpenFile) {
    this.#file = file;
  }

  /** For the calls that take a handle in place of a path. @internal */
  static fileOf(handle: FileHandle): OpenFile {
    return handle.#file;
  }

  /** A number that tells handles apart, or -1 once the file is closed. It means nothing to the host. */
  get fd(): number {
    return this.#file.closing ? -1 : this.#descriptor;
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
    return this.#run(calls.write(this.#file, buffer, offset, length, position));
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
  readLines(options?: FileStreamOptions): AsyncIterable<string> & { close(): void } {
    return this.#stream(readLines, options);
  }

  #stream<T>(create: (file: StreamedFile, options: StreamOptions, use: UseFile) => T, given?: FileStreamOptions): T {
    const options = toEncodingOptions(given);
    const file = options.signal ? abortableFile(this, this.#file, options.signal) : this;
    return create(file, options, (stop) => this.#file.use(stop));
  }

  /** A web stream from the file's position on. It leaves the file open, unless `autoClose` is set. */
  readableWebStream(options?: { type?: 'bytes'; autoClose?: boolean }): ReadableStream<Uint8Array> {
    const { type, autoClose } = toOptions(options);
    if (this.#file.closing) throw new BtrfsError('ERR_INVALID_STATE', 'the file is closed');
    return webStreamOf(this.#file, type, () => (autoClose ? this.close() : undefined));
  }

  /** Sets the size. */
  truncate(size?: number): Promise<void> {
    return this.#run(calls.truncate(this.#file, size));
  }

  /** Gives the holes in a range space of their own. The file grows to cover the range, unless `keepSize` is set. */
  allocate(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    return this.#run(calls.allocate(this.#file, offset, length, options));
  }

  /** Frees a range, which then reads as zeros. The size stays. */
  punchHole(offset: number, length: number): Promise<void> {
    return this.#run(calls.punchHole(this.#file, offset, length));
  }

  /** Makes a range read as zeros, with space of its own. The file grows to cover it, unless `keepSize` is set. */
  zeroRange(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    return this.#run(calls.zeroRange(this.#file, offset, length, options));
  }

  /** What is stored from `position` on: a compressed extent as it is, or plain bytes. Nothing at the file's end. */
  readEncoded(position: number): Promise<EncodedData | undefined> {
    return this.#run(calls.readEncoded(this.#file, position));
  }

  /** Stores what `readEncoded` gave, without recoding it wherever this file can hold it as it is. */
  writeEncoded(encoded: EncodedData, position: number): Promise<void> {
    return this.#run(calls.writeEncoded(this.#file, encoded, position));
  }

  /** The offset of the next data or hole, or ENXIO as `lseek` gives it. The file's position stays. */
  seek(offset: number, whence: 'data' | 'hole'): Promise<number> {
    return this.#run(calls.seek(this.#file, offset, whence));
  }

  /** The file's attributes. */
  stat(options?: { bigint?: false }): Promise<Stats>;
  /** The file's attributes, exactly. */
  stat(options: { bigint: true }): Promise<BigIntStats>;
  /** Either, as `bigint` says. */
  stat(options?: { bigint?: boolean }): Promise<Stats | BigIntStats>;
  stat(options?: { bigint?: boolean }): Promise<Stats | BigIntStats> {
    return this.#run(calls.stat(this.#file, options));
  }

  /** Sets the permissions. */
  chmod(mode: number | string): Promise<void> {
    return this.#run(calls.chmod(this.#file, mode));
  }

  /** Sets the owner and group. -1 leaves either as it is. */
  chown(uid: number, gid: number): Promise<void> {
    return this.#run(calls.chown(this.#file, uid, gid));
  }

  /** Sets the times of access and modification. */
  utimes(atime: Time, mtime: Time): Promise<void> {
    return this.#run(calls.utimes(this.#file, atime, mtime));
  }

  /** Makes the file durable. Inside a transaction, only its commit does that. */
  sync(): Promise<void> {
    return this.#run(calls.sync(this.#file));
  }

  /** The same as `sync`: on btrfs, new data is always new metadata too. */
  datasync(): Promise<void> {
    return this.#run(calls.datasync(this.#file));
  }

  /** Ends the file's Node streams, waits for them and for the calls in progress, and closes it. Closing it again does nothing. */
  close(): Promise<void> {
    const closing = this.#run(this.#file.close());
    for (const listener of this.#closeListeners.splice(0)) listener();
    return closing;
  }

  /** Closes the file. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Calls `listener` when `close` is called. */
  on(event: 'close', listener: () => void): this {
    if (event === 'close') this.#closeListeners.push(listener);
    return this;
  }

  /** The same as `on`, since a file closes once. */
  once(event: 'close', listener: () => void): this {
    return this.on(event, listener);
  }

  /** Removes a listener. */
  off(event: 'close', listener: () => void): this {
    if (event === 'close') this.#closeListeners = this.#closeListeners.filter((other) => other !== listener);
    return this;
  }

  #run<T>(task: Task<T>): Promise<T> {
    return this.#file.scheduler.run(task);
  }
}
