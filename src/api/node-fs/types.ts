// The shape of `node:fs`, in types that need none of Node's declarations.

import type { AsText, Bytes, TextEncoding } from '../arguments/encodings.js';
import type { FileConstants } from '../arguments/open-flags.js';
import type { TransferOptions } from '../arguments/transfers.js';
import type { Path, Time } from '../arguments/values.js';
import type { Callback } from '../callbacks.js';
import type { GlobOptions } from '../composed/glob.js';
import type { FileCalls } from '../composed/table.js';
import type { WatchOptions } from '../composed/watch.js';
import type { PathCall } from '../calls/names.js';
import type { Subvolumes } from '../calls/subvolumes.js';
import type { Blocking, BlockingCalls } from '../drivers.js';
import type { Dir } from '../composed/dir.js';
import type { Dirent } from '../handles/dirent.js';
import type { Emitter, Listener } from '../composed/emitter.js';
import type { BigIntStats, StatOptions, Stats } from '../handles/stats.js';
import type { FileReadStream, FileStreamOptions, FileWriteStream } from '../composed/streams.js';
import type { ReadFileOptions, WriteFileOptions } from '../handles/whole-file.js';
import type { HostFs } from '../host-types.js';

/** The arguments that cannot be left out. @public */
export type Needed<Args> = Args extends [infer First, ...infer Rest] ? [First, ...Needed<Rest>] : [];

/** One signature as a callback call, with all its options or with none. @public */
export interface WithCallback<Args extends unknown[], Result> {
  /** Without options. */
  (...args: [...Needed<Args>, Callback<Result>]): void;
  /** With them. */
  (...args: [...Args, Callback<Result>]): void;
}

/** A promise call, with up to five overloads, as one that takes a callback. @public */
export type CallingBack<Call> = Call extends {
  (...args: infer Args1): Promise<infer Result1>;
  (...args: infer Args2): Promise<infer Result2>;
  (...args: infer Args3): Promise<infer Result3>;
  (...args: infer Args4): Promise<infer Result4>;
  (...args: infer Args5): Promise<infer Result5>;
}
  ? WithCallback<Args1, Result1> &
      WithCallback<Args2, Result2> &
      WithCallback<Args3, Result3> &
      WithCallback<Args4, Result4> &
      WithCallback<Args5, Result5>
  : never;

/** The calls that have a callback and a blocking form, written as promise calls. @public */
export interface TwoFormCalls extends Omit<
  FileCalls,
  'appendFile' | 'glob' | 'lchmod' | 'mkdtempDisposable' | 'open' | 'readFile' | 'watch' | 'writeFile'
> {
  /** Opens a file, and gives its descriptor. */
  open(path: Path, flags?: string | number, mode?: number | string | null): Promise<number>;
  /** Closes a descriptor. */
  close(fd: number): Promise<void>;
  /** The bytes of a file. */
  readFile(file: Path | number, options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Bytes>;
  /** The text of a file. */
  readFile(
    file: Path | number,
    options: (ReadFileOptions & { encoding: TextEncoding }) | TextEncoding,
  ): Promise<string>;
  /** Either, as the options say. */
  readFile(file: Path | number, options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes>;
  /** Replaces the contents of a file, or writes at a descriptor's position. */
  writeFile(
    file: Path | number,
    data: string | ArrayBufferView,
    options?: WriteFileOptions | TextEncoding | null,
  ): Promise<void>;
  /** Adds to the end of a file. */
  appendFile(
    file: Path | number,
    data: string | ArrayBufferView,
    options?: WriteFileOptions | TextEncoding | null,
  ): Promise<void>;
  /** The paths that match. */
  glob(
    pattern: string | readonly string[],
    options?: GlobOptions<string> & { withFileTypes?: false },
  ): Promise<string[]>;
  /** The same, with their kinds. */
  glob(pattern: string | readonly string[], options: GlobOptions<Dirent> & { withFileTypes: true }): Promise<Dirent[]>;
  /** The attributes of an open file. */
  fstat(fd: number, options?: StatOptions & { bigint?: false }): Promise<Stats>;
  /** The same, exactly. */
  fstat(fd: number, options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  /** Sets the permissions of an open file. */
  fchmod(fd: number, mode: number | string): Promise<void>;
  /** Sets its owner and group. */
  fchown(fd: number, uid: number, gid: number): Promise<void>;
  /** Sets its times. */
  futimes(fd: number, atime: Time, mtime: Time): Promise<void>;
  /** Sets its size. */
  ftruncate(fd: number, size?: number): Promise<void>;
  /** Makes it durable. */
  fsync(fd: number): Promise<void>;
  /** The same. */
  fdatasync(fd: number): Promise<void>;
  /** Reads into a part of a buffer, and gives the count. */
  read(fd: number, buffer: ArrayBufferView, options?: TransferOptions): Promise<number>;
  /** The same, with the options one by one. */
  read(
    fd: number,
    buffer: ArrayBufferView,
    offset: number,
    length: number,
    position: number | bigint | null,
  ): Promise<number>;
  /** Writes a part of a buffer, and gives the count. */
  write(fd: number, buffer: ArrayBufferView, options?: TransferOptions): Promise<number>;
  /** The same, with the options one by one. */
  write(
    fd: number,
    buffer: ArrayBufferView,
    offset?: number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<number>;
  /** Writes text. */
  write(fd: number, text: string, position?: number | bigint | null, encoding?: TextEncoding | null): Promise<number>;
  /** Fills several buffers. */
  readv(fd: number, buffers: readonly ArrayBufferView[], position?: number | bigint | null): Promise<number>;
  /** Writes several buffers as one. */
  writev(fd: number, buffers: readonly ArrayBufferView[], position?: number | bigint | null): Promise<number>;
}

/** Node's `FSWatcher`. It emits `'change'`, `'close'` and `'error'`. @public */
export interface FileWatcher extends Emitter {
  /** Stops watching. */
  close(): void;
  /** Lets it keep the process alive, if another thread can change the files. */
  ref(): this;
  /** Stops it from doing so. */
  unref(): this;
}

/** Node's `StatWatcher`. It emits `'change'`. @public */
export interface StatWatcher extends Emitter {
  /** Lets it keep the process alive. */
  ref(): this;
  /** Stops it from doing so. */
  unref(): this;
}

/** How `watchFile` looks at a path. @public */
export interface WatchFileOptions {
  /** Gives the attributes exactly. */
  bigint?: boolean;
  /** Keeps the process alive: true by default. */
  persistent?: boolean;
  /** Milliseconds between looks: 5,007 by default. */
  interval?: number;
}

/** Where and how a {@link Utf8Stream} writes. @public */
export interface Utf8StreamOptions {
  /** The file to open. */
  dest?: Path;
  /** Or a descriptor. */
  fd?: number;
  /** Adds to `dest` in place of emptying it: true by default. */
  append?: boolean;
  /** Makes the directories above `dest`. */
  mkdir?: boolean;
  /** The permissions of a new file. */
  mode?: number | string;
  /** Whether `write` takes text, the default, or bytes. */
  contentMode?: 'utf8' | 'buffer';
  /** The bytes to gather before any is written. */
  minLength?: number;
  /** The most bytes that may wait. What does not fit is dropped, with a `'drop'` event. */
  maxLength?: number;
  /** The most bytes that are gathered into one write: 16,384 by default. */
  maxWrite?: number;
  /** Milliseconds between flushes. */
  periodicFlush?: number;
  /** Uses the blocking calls. */
  sync?: boolean;
  /** Makes each write durable. */
  fsync?: boolean;
  /** Calls to use in place of the volume's. */
  fs?: object;
  /** Tells whether to try again after `EAGAIN` or `EBUSY`, which is the default. */
  retryEAGAIN?(error: Error, length: number, remaining: number): boolean;
}

/** Node's writer for logs. It emits `'ready'`, `'write'`, `'drain'`, `'drop'`, `'finish'`, `'close'` and `'error'`. @public */
export interface Utf8Stream
  extends Emitter, Disposable, Readonly<Omit<Utf8StreamOptions, 'dest' | 'fs' | 'maxWrite' | 'retryEAGAIN'>> {
  /** The path that it writes to. */
  readonly file: string | undefined;
  /** Whether a write is under way. */
  readonly writing: boolean;
  /** Takes data, and tells whether there is room for more. */
  write(data: string | Uint8Array): boolean;
  /** Writes what it has gathered, and makes that durable. */
  flush(callback?: (error: Error | null) => void): void;
  /** The same, before it returns. */
  flushSync(): void;
  /** Goes on in a file that it opens anew, as after the rotation of a log. */
  reopen(file?: Path): void;
  /** Writes what it has gathered, and closes the file. */
  end(): void;
  /** Drops what it has gathered, and closes the file. */
  destroy(): void;
}

/** What `node:fs` has beside the calls of {@link TwoFormCalls}. @public */
export interface OtherMembers {
  /** Opens a file, with flags and no mode. */
  open(path: Path, flags: string | number, callback: Callback<number>): void;
  /** Closes a descriptor. A failure is an uncaught exception. */
  close(fd: number): void;
  /** Tells the callback whether a path leads to anything. */
  exists(path: Path, callback: (exists: boolean) => void): void;
  /** Whether a path leads to anything. */
  existsSync(path: Path): boolean;
  /** `realpath` as the system has it, which follows a symlink before it goes up from that. */
  realpath: { native: CallingBack<PathCall> };
  /** The same, before it returns. */
  realpathSync: { native: Blocking<PathCall> };
  /** `mkdtempSync`, with a way to remove the directory again. */
  mkdtempDisposableSync(prefix: Path, options?: AsText): Disposable & { path: string; remove(): void };
  /** What a file holds now. */
  openAsBlob(path: Path, options?: { type?: string }): Promise<InstanceType<typeof Blob>>;
  /** The same, before it returns. */
  openAsBlobSync(path: Path, options?: { type?: string }): InstanceType<typeof Blob>;
  /** A Node stream of a file's bytes. On other hosts it is `ENOTSUP`. */
  createReadStream(
    path: Path,
    options?: (FileStreamOptions & { flags?: string; fd?: number }) | TextEncoding,
  ): FileReadStream;
  /** A Node stream into a file. On other hosts it is `ENOTSUP`. */
  createWriteStream(
    path: Path,
    options?: (FileStreamOptions & { flags?: string; fd?: number; mode?: number }) | TextEncoding,
  ): FileWriteStream;
  /** Tells of the changes to a file or in a directory. */
  watch(path: Path, listener?: (eventType: 'rename' | 'change', filename: string) => void): FileWatcher;
  /** The same, with options. */
  watch(
    path: Path,
    options: WatchOptions | TextEncoding | null,
    listener?: (eventType: 'rename' | 'change', filename: string) => void,
  ): FileWatcher;
  /** Looks at a path from time to time, and tells when its attributes have changed. */
  watchFile(path: Path, listener: (current: Stats, previous: Stats) => void): StatWatcher;
  /** The same, with options. */
  watchFile(path: Path, options: WatchFileOptions, listener: (current: Stats, previous: Stats) => void): StatWatcher;
  /** Removes one listener of `watchFile`, or all. */
  unwatchFile(path: Path, listener?: Listener): void;
  /** For `instanceof`. */
  Stats: abstract new () => Stats;
  /** For `instanceof`. */
  Dirent: abstract new () => Dirent;
  /** For `instanceof`. */
  Dir: abstract new () => Dir;
  /** A writer for logs. */
  Utf8Stream: new (options: Utf8StreamOptions) => Utf8Stream;
  /** The numbers that the calls take. */
  constants: FileConstants;
  /** Subvolumes and snapshots. */
  subvolumes: Subvolumes;
}

/**
 * Files in the shape of `node:fs`. It can be spread or destructured. In a program that has Node's declarations it has
 * their types too, and so fits wherever `node:fs` does.
 * @public
 */
export type NodeFs = { promises: FileCalls & { constants: FileConstants } } & HostFs & {
    [Name in keyof TwoFormCalls]: CallingBack<TwoFormCalls[Name]>;
  } & BlockingCalls<TwoFormCalls> &
  OtherMembers;
