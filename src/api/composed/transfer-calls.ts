// The ways to read and write through a descriptor, made of a backend's plain `read` and `write`.

import { allocateBytes, asHostBytes } from '#platform';
import { concatBytes } from '../../base/bytes.js';
import { ignore, throwIfAborted } from '../../base/errors.js';
import { resultOrAbort } from '../../base/promises.js';
import { awaited } from '../../task/future.js';
import { currentFiber } from '../../task/scheduler.js';
import { ready, type Task } from '../../task/task.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { toPart, toPosition, toViews, type TransferOptions } from '../arguments/transfers.js';
import { requireLive, toBytes, toEncodingOptions, toOptions, toView, wrongValue } from '../arguments/values.js';
import type { Descriptor } from './descriptor.js';
import {
  deliver,
  type FileData,
  heedSignal,
  type ReadFileOptions,
  toWriting,
  type WriteFileOptions,
  type Writing,
} from '../handles/whole-file.js';

const DEFAULT_READ_BYTES = 16_384;

/** Reads into a part of a buffer, or into a new one. */
export function* read(
  file: Descriptor,
  buffer?: ArrayBufferView | (TransferOptions & { buffer?: ArrayBufferView }),
  offset?: TransferOptions | number | null,
  length?: number | null,
  position?: number | bigint | null,
): Task<{ bytesRead: number; buffer: ArrayBufferView }> {
  if (!ArrayBuffer.isView(buffer)) {
    const options = toOptions(buffer);
    [buffer, offset] = [options.buffer ?? allocateBytes(DEFAULT_READ_BYTES).fill(0), options];
  }
  if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
  if (length && buffer.byteLength === 0) throw wrongValue('buffer', 'large enough to read into', buffer);
  const part = toPart(buffer, offset, length);
  if (part.length === 0) return (file.requireOpen('read'), { bytesRead: 0, buffer });
  return {
    bytesRead: yield* file.backend.perform('read', [file.fd, part, { position: toPosition(position) }]),
    buffer,
  };
}

type WriteArguments = [
  buffer: ArrayBufferView | string,
  offset?: TransferOptions | number | bigint | null,
  length?: number | TextEncoding | null,
  position?: unknown,
];

/** Writes a part of a buffer, or text. */
export function* write(
  { backend, fd }: Descriptor,
  ...[buffer, offset, length, position]: WriteArguments
): Task<{ bytesWritten: number; buffer: ArrayBufferView | string }> {
  if (typeof buffer === 'string') position = offset;
  else if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
  const data = typeof buffer === 'string' ? toBytes(buffer, toEncoding(length)) : toPart(buffer, offset, length);
  yield* backend.perform('write', [fd, data, { position: toPosition(position) }]);
  return { bytesWritten: data.length, buffer };
}

/** `write` as Node's `FileHandle` has it, which takes an empty buffer even for a file that is not open for writing. */
export function writeUnlessEmpty(file: Descriptor, ...args: WriteArguments): ReturnType<typeof write> {
  const [buffer] = args;
  const isEmpty = ArrayBuffer.isView(buffer) && buffer.byteLength === 0;
  return isEmpty && file.isOpen ? ready({ bytesWritten: 0, buffer }) : write(file, ...args);
}

/** Fills several buffers with one read. */
export function* readv<T extends readonly ArrayBufferView[]>(
  { backend, fd }: Descriptor,
  buffers: T,
  position?: number | bigint | null,
): Task<{ bytesRead: number; buffers: T }> {
  const views = toViews(buffers);
  const whole = allocateBytes(views.reduce((sum, view) => sum + view.length, 0));
  const data = whole.subarray(0, yield* backend.perform('read', [fd, whole, { position: toPosition(position) }]));
  let at = 0;
  for (const view of views) view.set(data.subarray(at, (at += view.length)));
  return { bytesRead: data.length, buffers };
}

/** Writes several buffers as one. */
export function* writev<T extends readonly ArrayBufferView[]>(
  file: Descriptor,
  buffers: T,
  position?: number | bigint | null,
): Task<{ bytesWritten: number; buffers: T }> {
  const data = concatBytes(toViews(buffers));
  file.requireOpen('writev');
  if (buffers.length > 0) yield* file.backend.perform('write', [file.fd, data, { position: toPosition(position) }]);
  return { bytesWritten: data.length, buffers };
}

/** Checks the options of `readFile`, and makes of the bytes that `reading` gives what they ask for. */
export function* readAsAsked(
  given: ReadFileOptions | string | null | undefined,
  reading: (options: ReadFileOptions) => Task<Uint8Array | string>,
): Task<string | Bytes> {
  const { buffer, encoding: name, flag, signal } = toEncodingOptions(given);
  const encoding = toEncoding(name);
  if (buffer !== undefined && typeof buffer !== 'function') toView(buffer, 'buffer', 'a typed array or a function');
  requireLive(signal);
  const data = (yield* reading({ flag, signal })) as Uint8Array;
  if (buffer === undefined) return deliver(data, encoding);
  yield* currentFiber().scheduler.outsideBlockingCalls();
  const into = toView(typeof buffer === 'function' ? buffer(data.length) : buffer, 'buffer');
  if (into.length < data.length) throw wrongValue('the size of buffer', `${data.length} or more`, into.length);
  into.set(data);
  return deliver(asHostBytes(into.subarray(0, data.length)), encoding);
}

/** Reads from the file's position to its end. */
export function readFile({ backend, fd }: Descriptor, options?: ReadFileOptions | string | null): Task<string | Bytes> {
  return readAsAsked(options, ({ signal }) => backend.perform('readRest', [fd, { signal }]));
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

function* writeChunk(file: Descriptor, chunk: unknown, { encoding, signal }: Writing): Task<void> {
  throwIfAborted(signal);
  const bytes = toBytes(chunk, encoding);
  if (bytes.length > 0) yield* file.backend.perform('write', [file.fd, bytes, { signal }]);
}

async function writeStream(file: Descriptor, writing: Writing): Promise<void> {
  const { data, signal } = writing;
  for await (const chunk of signal && Symbol.asyncIterator in data ? untilAborted(data, signal) : data) {
    await file.backend.scheduler.run(writeChunk(file, chunk, writing));
  }
}

/** Writes at the file's position. No lock is held while the caller's iterator runs. */
export function* writeOn(file: Descriptor, writing: Writing): Task<void> {
  const { data, flush, signal } = writing;
  file.requireOpen('writeFile');
  // A stream may stay silent for ever, so the end of a transaction does not wait for one.
  const release = file.backend.keepOpen(file.fd, (hurried) => {
    if (hurried && Symbol.asyncIterator in data) release();
  });
  try {
    // Bytes take their turn at once, ahead of any later call.
    if (data instanceof Uint8Array) yield* writeChunk(file, data, writing);
    else {
      yield* file.backend.scheduler.outsideBlockingCalls();
      yield* awaited(writeStream(file, writing));
    }
    if (signal) yield* heedSignal(signal);
    if (flush) yield* file.backend.perform('fsync', [file.fd, { signal }]);
  } finally {
    release();
  }
}

/** {@link writeOn} with the arguments of `writeFile`. */
export function* writeFile(
  file: Descriptor,
  data: FileData,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  yield* writeOn(file, toWriting(data, toEncodingOptions(options)));
}
