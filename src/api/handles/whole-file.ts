// Reading and writing the whole of an open file, for the calls on paths and on handles alike.

import { allocateBytes, decodeString } from '#platform';
import { unlessAborted } from '../../base/abort.js';
import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { ignore } from '../../base/promises.js';
import type { Encoding } from '../../platform/encoding.js';
import { requireLive, toBoolean, toBytes, toEncodingOptions } from '../arguments/values.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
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

/** What was read, as the caller wants it. */
export function deliver(data: Uint8Array, encoding: Encoding | undefined, signal?: AbortSignal): string | Bytes {
  throwIfAborted(signal);
  return encoding ? decodeString(data, encoding) : (data as Bytes);
}

/** Reads from the file's position to its end. */
export async function readRest(file: OpenFile, given?: ReadFileOptions | string | null): Promise<string | Bytes> {
  const options = toEncodingOptions(given);
  const encoding = toEncoding(options.encoding);
  requireLive(options.signal);
  return deliver(await file.read(undefined, Infinity, allocateWhole, options.signal), encoding, options.signal);
}

/** The checked arguments of a call that writes a whole file. */
export interface Writing {
  readonly data: Uint8Array | Iterable<unknown> | AsyncIterable<unknown>;
  readonly encoding: Encoding | undefined;
  readonly flush: boolean;
  readonly signal: AbortSignal | undefined;
}

export function toWriting(data: FileData, options: WriteFileOptions): Writing {
  const encoding = toEncoding(options.encoding);
  const flush = toBoolean(options.flush ?? undefined, 'flush');
  const streamed =
    typeof data === 'object' &&
    data !== null &&
    !ArrayBuffer.isView(data) &&
    (Symbol.asyncIterator in data || Symbol.iterator in data);
  const checked = streamed ? data : toBytes(data, encoding);
  requireLive(options.signal);
  return { data: checked, encoding, flush, signal: options.signal };
}

/** The chunks of a stream, which may stay silent for ever. */
async function* untilAborted(stream: AsyncIterable<unknown>, signal: AbortSignal): AsyncGenerator<unknown> {
  const chunks = stream[Symbol.asyncIterator]();
  let next: IteratorResult<unknown> | undefined;
  try {
    while (!(next = await unlessAborted(Promise.resolve(chunks.next()), signal)).done) yield next.value;
  } finally {
    if (!next?.done) Promise.resolve(chunks.return?.()).catch(ignore);
  }
}

/** Writes at the file's position. No lock is held while the caller's iterator runs. */
export async function writeOn(file: OpenFile, { data, encoding, flush, signal }: Writing): Promise<void> {
  file.requireOpen('writeFile');
  // A stream may stay silent for ever, so the end of a transaction does not wait for one.
  const release = file.use((hurried) => {
    if (hurried && Symbol.asyncIterator in data) release();
  });
  const write = (chunk: unknown): Promise<void> | undefined => {
    throwIfAborted(signal);
    const bytes = toBytes(chunk, encoding);
    return bytes.length > 0 ? file.write(undefined, bytes, signal) : undefined;
  };
  try {
    // Bytes take their turn at once, ahead of any later call.
    if (data instanceof Uint8Array) await write(data);
    else
      for await (const chunk of signal && Symbol.asyncIterator in data ? untilAborted(data, signal) : data)
        await write(chunk);
    throwIfAborted(signal);
    if (flush) await file.sync('fsync', signal);
  } finally {
    release();
  }
}
