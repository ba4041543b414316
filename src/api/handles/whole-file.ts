// Reading and writing the whole of an open file, for the calls on paths and on handles alike.

import { allocateBytes, decodeString } from '#platform';
import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Encoding } from '../../platform/encoding.js';
import { Future } from '../../task/future.js';
import { currentFiber } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { requireLive, toBoolean, toBytes } from '../arguments/values.js';

/** What can be written to a file: text, bytes, or a stream of either. @public */
export type FileData =
  string | ArrayBufferView | Iterable<string | ArrayBufferView> | AsyncIterable<string | ArrayBufferView>;

/** How to read a whole file. @public */
export interface ReadFileOptions {
  /** Gives text in place of bytes. */
  encoding?: TextEncoding | null;
  /** Where the bytes go, or a function that gives that for the file's size. The result is the part that they fill. */
  buffer?: ArrayBufferView | ((size: number) => ArrayBufferView);
  /** How to open a path: `'r'` by default. */
  flag?: string | number;
  /** Cancels the call. */
  signal?: AbortSignal;
}

/** How to write a whole file. @public */
export interface WriteFileOptions {
  /** The encoding of text: `'utf8'` by default. */
  encoding?: TextEncoding | null;
  /** How to open a path: `'w'` by default, and `'a'` for `appendFile`. */
  flag?: string | number;
  /** The permissions of a new file, before the umask: 0o666 by default. */
  mode?: number | string;
  /** Makes the file durable before the call resolves. */
  flush?: boolean;
  /** Cancels the call. */
  signal?: AbortSignal;
}

const LARGEST_WHOLE_READ = 2 ** 31 - 1;

/** Memory for a whole file, within Node's limit. */
export function allocateWhole(count: number): Uint8Array {
  if (count <= LARGEST_WHOLE_READ) return allocateBytes(count);
  throw new BtrfsError('ERR_FS_FILE_TOO_LARGE', `a file of ${count} bytes is more than 2 GiB: read it in parts`);
}

/** As in Node, a signal that fires right after the call is in time, though the work may never have had to wait. */
export function* heedSignal(signal: AbortSignal): Task<void> {
  const callerHasGoneOn = new Future<void>();
  currentFiber().scheduler.soon(() => callerHasGoneOn.resolve());
  yield* callerHasGoneOn;
  throwIfAborted(signal);
}

/** What was read, as the caller wants it. */
export function deliver(data: Uint8Array, encoding: Encoding | undefined): string | Bytes {
  return encoding ? decodeString(data, encoding) : (data as Bytes);
}

/** The checked arguments of a call that writes a whole file. */
export interface Writing {
  readonly data: Uint8Array | Iterable<unknown> | AsyncIterable<unknown>;
  readonly encoding: Encoding | undefined;
  readonly flush: boolean;
  readonly signal: AbortSignal | undefined;
}

/** Whether data comes in chunks. */
export function isStream(data: unknown): data is Iterable<unknown> | AsyncIterable<unknown> {
  if (typeof data !== 'object' || data === null || ArrayBuffer.isView(data)) return false;
  return Symbol.asyncIterator in data || Symbol.iterator in data;
}

/** Checks the arguments of a call that writes a whole file. */
export function toWriting(data: FileData, options: WriteFileOptions): Writing {
  const encoding = toEncoding(options.encoding);
  const flush = toBoolean(options.flush ?? undefined, 'flush');
  const checked = isStream(data) ? data : toBytes(data, encoding);
  requireLive(options.signal);
  return { data: checked, encoding, flush, signal: options.signal };
}
