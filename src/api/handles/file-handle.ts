import { allocateBytes, createReadStream, createWriteStream, readLines } from '#platform';
import { concatBytes } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { setMode } from '../../files/inode/attributes.js';
import type { EncodedData } from '../../files/data/encoded.js';
import { truncateFile } from '../../files/data/truncate.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import { InodeFlag } from '../../format/inode-item.js';
import { rareJobs } from '../../jobs/on-demand.js';
import type { StreamedFile, StreamOptions, UseFile } from '../../platform/stream-source.js';
import {
  type Time,
  toBoolean,
  toBytes,
  toEncodingOptions,
  toInteger,
  toMode,
  toOptions,
  toSize,
  wrongValue,
} from '../arguments/values.js';
import { ownerChange, timesChange } from '../calls/attributes.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { toPart, toPosition, toViews, type TransferOptions } from '../arguments/transfers.js';
import {
  type FileData,
  type ReadFileOptions,
  readRest,
  toWriting,
  type WriteFileOptions,
  writeOn,
} from './whole-file.js';
import { readEncodedFrom, writeEncodedTo } from './encoded.js';
import {
  abortableFile,
  type FileReadStream,
  type FileStreamOptions,
  type FileWriteStream,
  webStreamOf,
} from './streams.js';
import type { OpenFile } from './open-file.js';
import { type BigIntStats, type Stats, statsMaker } from './stats.js';

const DEFAULT_READ_BYTES = 16_384;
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
  async read(
    buffer?: ArrayBufferView | (TransferOptions & { buffer?: ArrayBufferView }),
    offset?: TransferOptions | number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffer: ArrayBufferView }> {
    if (!ArrayBuffer.isView(buffer)) {
      const options = toOptions(buffer);
      [buffer, offset] = [options.buffer ?? allocateBytes(DEFAULT_READ_BYTES).fill(0), options];
    }
    if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
    if (length && buffer.byteLength === 0) throw wrongValue('buffer', 'large enough to read into', buffer);
    const part = toPart(buffer, offset, length);
    const into = (count: number): Uint8Array => (count === part.length ? part : part.subarray(0, count));
    this.#file.requireOpen('read');
    if (part.length === 0) return { bytesRead: 0, buffer };
    return { bytesRead: (await this.#file.read(toPosition(position), part.length, into)).length, buffer };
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
  async write(
    buffer: ArrayBufferView | string,
    offset?: TransferOptions | number | bigint | null,
    length?: number | TextEncoding | null,
    position?: unknown,
  ): Promise<{ bytesWritten: number; buffer: ArrayBufferView | string }> {
    if (typeof buffer === 'string') position = offset;
    else if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
    const data = typeof buffer === 'string' ? toBytes(buffer, toEncoding(length)) : toPart(buffer, offset, length);
    this.#file.requireOpen('write');
    if (data.length > 0 || typeof buffer === 'string') await this.#file.write(toPosition(position), data);
    return { bytesWritten: data.length, buffer };
  }

  /** Fills several buffers with one read. */
  async readv<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffers: T }> {
    const views = toViews(buffers);
    const total = views.reduce((sum, view) => sum + view.length, 0);
    const data = await this.#file.read(toPosition(position), total, allocateBytes);
    let at = 0;
    for (const view of views) view.set(data.subarray(at, (at += view.length)));
    return { bytesRead: data.length, buffers };
  }

  /** Writes several buffers as one. */
  async writev<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
  ): Promise<{ bytesWritten: number; buffers: T }> {
    const data = concatBytes(toViews(buffers));
    this.#file.requireOpen('writev');
    if (buffers.length > 0) await this.#file.write(toPosition(position), data);
    return { bytesWritten: data.length, buffers };
  }

  /** The bytes from the file's position to its end. */
  readFile(options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Bytes>;
  /** The text from the file's position to its end. */
  readFile(options: (ReadFileOptions & { encoding: TextEncoding }) | TextEncoding): Promise<string>;
  /** Either, as the options say. */
  readFile(options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes>;
  readFile(options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes> {
    return readRest(this.#file, options);
  }

  /** Writes at the file's position. As in Node, what lies beyond the data stays. */
  async writeFile(data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void> {
    await writeOn(this.#file, toWriting(data, toEncodingOptions(options)));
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
  async truncate(size?: number): Promise<void> {
    const length = toSize(size);
    await this.#file.change('ftruncate', (writer, inode) => {
      this.#file.requireWritable('EINVAL');
      inode.requireChangeable(InodeFlag.APPEND);
      return truncateFile(writer, inode, length);
    });
  }

  /** Gives the holes in a range space of their own. The file grows to cover the range, unless `keepSize` is set. */
  async allocate(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
    await this.#fallocate(offset, length, InodeFlag.IMMUTABLE, async (writer, inode) =>
      (await rareJobs()).preallocate(writer, inode, offset, length, keepSize),
    );
  }

  /** Frees a range, which then reads as zeros. The size stays. */
  punchHole(offset: number, length: number): Promise<void> {
    return this.#fallocate(offset, length, undefined, async (writer, inode) =>
      (await rareJobs()).punchHole(writer, inode, offset, length),
    );
  }

  /** Makes a range read as zeros, with space of its own. The file grows to cover it, unless `keepSize` is set. */
  async zeroRange(offset: number, length: number, options?: { keepSize?: boolean }): Promise<void> {
    const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
    await this.#fallocate(offset, length, undefined, async (writer, inode) =>
      (await rareJobs()).zeroRange(writer, inode, offset, length, keepSize),
    );
  }

  /** What is stored from `position` on: a compressed extent as it is, or plain bytes. Nothing at the file's end. */
  readEncoded(position: number): Promise<EncodedData | undefined> {
    return readEncodedFrom(this.#file, position);
  }

  /** Stores what `readEncoded` gave, without recoding it wherever this file can hold it as it is. */
  writeEncoded(encoded: EncodedData, position: number): Promise<void> {
    return writeEncodedTo(this.#file, encoded, position);
  }

  /** The offset of the next data or hole, or ENXIO as `lseek` gives it. The file's position stays. */
  async seek(offset: number, whence: 'data' | 'hole'): Promise<number> {
    toInteger(offset, 'offset');
    if (whence !== 'data' && whence !== 'hole') throw wrongValue('whence', "'data' or 'hole'", whence);
    return this.#file.inspect('lseek', async (inode) => {
      inode.requireFile();
      return (await rareJobs()).seekInFile(inode, offset, whence);
    });
  }

  /** The file's attributes. */
  stat(options?: { bigint?: false }): Promise<Stats>;
  /** The file's attributes, exactly. */
  stat(options: { bigint: true }): Promise<BigIntStats>;
  /** Either, as `bigint` says. */
  stat(options?: { bigint?: boolean }): Promise<Stats | BigIntStats>;
  stat(options?: { bigint?: boolean }): Promise<Stats | BigIntStats> {
    return this.#file.inspect('fstat', statsMaker(options));
  }

  /** Sets the permissions. */
  async chmod(mode: number | string): Promise<void> {
    const permissions = toMode(mode);
    await this.#file.change('fchmod', (writer, inode) => setMode(writer, inode, permissions));
  }

  /** Sets the owner and group. -1 leaves either as it is. */
  async chown(uid: number, gid: number): Promise<void> {
    await this.#file.change('fchown', ownerChange(uid, gid));
  }

  /** Sets the times of access and modification. */
  async utimes(atime: Time, mtime: Time): Promise<void> {
    await this.#file.change('futime', timesChange(this.#file.context, atime, mtime));
  }

  /** Makes the file durable. Inside a transaction, only its commit does that. */
  sync(): Promise<void> {
    return this.#file.sync();
  }

  /** The same as `sync`: on btrfs, new data is always new metadata too. */
  datasync(): Promise<void> {
    return this.#file.sync('fdatasync');
  }

  /** Ends the file's Node streams, waits for them and for the calls in progress, and closes it. Closing it again does nothing. */
  close(): Promise<void> {
    const closing = this.#file.close();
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

  async #fallocate(
    offset: number,
    length: number,
    forbiddenFlags: number | undefined,
    work: (writer: Writer, inode: Inode) => Promise<void>,
  ): Promise<void> {
    toInteger(offset, 'offset');
    toInteger(length, 'length');
    await this.#file.change('fallocate', (writer, inode) => {
      if (length === 0) throw new BtrfsError('EINVAL', 'the range is empty');
      this.#file.requireWritable();
      inode.requireChangeable(forbiddenFlags);
      return work(writer, inode);
    });
  }
}
