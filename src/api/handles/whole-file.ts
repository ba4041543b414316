// Reading and writing the whole of an open file, for the calls on paths and on handles alike.

import { allocateBytes, decodeString } from '#platform';
import { BtrfsError, ignore, throwIfAborted } from '../../base/errors.js';
import type { Encoding } from '../../platform/encoding.js';
import { resultOrAbort } from '../../base/promises.js';
import { awaited, Future } from '../../task/future.js';
import { currentFiber } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { requireLive, toBoolean, toBytes, toEncodingOptions } from '../arguments/values.js';
import type { OpenFile } from './open-file.js';

/** What can be written to a file: text, bytes, or a stream of either. @public */
export type FileData =
  string | ArrayBufferView | Iterable<string | ArrayBufferView> | AsyncIterable<string | ArrayBufferView>;

/** How to read a whole file. @public */
export interface ReadFileOptions {
  /** Gives text in place of bytes. */
  encoding?: TextEncoding | null;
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

/** Reads from the file's position to its end. */
export function* readRest(file: OpenFile, given?: ReadFileOptions | string | null): Task<string | Bytes> {
  const options = toEncodingOptions(given);
  const encoding = toEncoding(options.encoding);
  const { signal } = options;
  requireLive(signal);
  const data = yield* file.read(undefined, Infinity, allocateWhole, signal);
  if (signal) yield* heedSignal(signal);
  return deliver(data, encoding);
}

/** The checked arguments of a call that writes a whole file. */
export interface Writing {
  readonly data: Uint8Array | Iterable<unknown> | AsyncIterable<unknown>;
  readonly encoding: Encoding | undefined;
  readonly flush: boolean;
  readonly signal: AbortSignal | undefined;
}

/** As in Node, a blocking call takes no stream. */
export function toWriting(data: FileData, options: WriteFileOptions): Writing {
  const encoding = toEncoding(options.encoding);
  const flush = toBoolean(options.flush ?? undefined, 'flush');
  const streamed =
    typeof data === 'object' &&
    data !== null &&
    !ArrayBuffer.isView(data) &&
    (Symbol.asyncIterator in data || Symbol.iterator in data) &&
    !currentFiber().isBlocking;
  const checked = streamed ? data : toBytes(data, encoding);
  requireLive(options.signal);
  return { data: checked, encoding, flush, signal: options.signal };
}

/** The chunks of a stream, which may stay silent for ever. */
async function* untilAborted(stream: AsyncIterable<unknown>, signal: AbortSignal): AsyncGenerator<unknown> {
  const chunks = stream[Symbol.asyncIterator]();
  let next: IteratorResult<unknown> | undefined;
  try {
    while (!(next = await resultOrAbort(Promise.resolve(chunks.next()), signal)).done) yield next.value;
  } finally {
    if (!next?.done) Promise.resolve(chunks.return?.()).catch(ignore);
  }
}

function* writeChunk(file: OpenFile, chunk: unknown, { encoding, signal }: Writing): Task<void> {
  throwIfAborted(signal);
  const bytes = toBytes(chunk, encoding);
  if (bytes.length > 0) yield* file.write(undefined, bytes, signal);
}

async function writeStream(file: OpenFile, writing: Writing): Promise<void> {
  const { data, signal } = writing;
  for await (const chunk of signal && Symbol.asyncIterator in data ? untilAborted(data, signal) : data) {
    await file.scheduler.run(writeChunk(file, chunk, writing));
  }
}

/** Writes at the file's position. No lock is held while the caller's iterator runs. */
export function* writeOn(file: OpenFile, writing: Writing): Task<void> {
  const { data, flush, signal } = writing;
  file.requireOpen('writeFile');
  // A stream may stay silent for ever, so the end of a transaction does not wait for one.
  const release = file.use((hurried) => {
    if (hurried && Symbol.asyncIterator in data) release();
  });
  try {
    // Bytes take their turn at once, ahead of any later call.
    if (data instanceof Uint8Array) yield* writeChunk(file, data, writing);
    else {
      yield* file.scheduler.outsideBlockingCalls();
      yield* awaited(writeStream(file, writing));
    }
    if (signal) yield* heedSignal(signal);
    if (flush) yield* file.sync('fsync', signal);
  } finally {
    release();
  }
}
