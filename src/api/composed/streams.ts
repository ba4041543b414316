import { concatBytes } from '../../base/bytes.js';
import type { StreamedFile } from '../../platform/stream-source.js';
import type { TextEncoding } from '../arguments/encodings.js';
import type { HostHandleResult } from '../host-types.js';
import type { Descriptor } from './descriptor.js';

/** How to stream from or to an open file. @public */
export interface FileStreamOptions {
  /** The encoding of text. */
  encoding?: TextEncoding | null;
  /** Whether the end of the stream closes the file: true by default. */
  autoClose?: boolean;
  /** Whether the stream emits `'close'`: true by default. */
  emitClose?: boolean;
  /** Where to begin. Left out, at the file's position. */
  start?: number;
  /** The last byte to read. */
  end?: number;
  /** How many bytes the stream buffers. */
  highWaterMark?: number;
  /** Makes what was written durable before the file is closed. */
  flush?: boolean;
  /** Destroys the stream. */
  signal?: AbortSignal;
}

/** Node's `fs.ReadStream`. The type comes from Node's own declarations, where a program has them. @public */
export type FileReadStream = HostHandleResult<
  'createReadStream',
  (typeof globalThis extends { process: { stdin: { take(limit: number): infer Readable } } }
    ? Readable
    : AsyncIterable<Uint8Array | string>) & { bytesRead: number; close(callback?: (error?: Error) => void): void }
>;

/** Node's `fs.WriteStream`. The type comes from Node's own declarations, where a program has them. @public */
export type FileWriteStream = HostHandleResult<
  'createWriteStream',
  (typeof globalThis extends { process: { stdin: { unpipe(to?: infer Writable): unknown } } } ? Writable : unknown) & {
    bytesWritten: number;
    close(callback?: (error?: Error) => void): void;
    destroy(error?: Error): void;
  }
>;

/** The lines of a file: on Node, a `readline` interface. @public */
export type FileLines = HostHandleResult<'readLines', AsyncIterable<string> & { close(): void }>;

/** A web stream of a file's bytes, which fits the declarations of the DOM and of Node alike. @public */
export type FileWebStream = ReadableStream<Uint8Array> & HostHandleResult<'readableWebStream', unknown>;

/** A handle for a stream with a signal. Node destroys a stream only once its call has ended, so that must not wait on. */
export function abortableFile(handle: StreamedFile, { backend, fd }: Descriptor, signal: AbortSignal): StreamedFile {
  const { scheduler } = backend;
  const write = async (data: Uint8Array, position: number | undefined): Promise<{ bytesWritten: number }> => {
    if (data.length > 0) await scheduler.run(backend.perform('write', [fd, data, { position, signal }]));
    return { bytesWritten: data.length };
  };
  return {
    get fd() {
      return handle.fd;
    },
    async read(buffer, offset, length, position) {
      const into = buffer.subarray(offset, offset + length);
      return { bytesRead: await scheduler.run(backend.perform('read', [fd, into, { position, signal }])) };
    },
    write: (buffer, offset, length, position) => write(buffer.subarray(offset, offset + length), position),
    writev: (buffers, position) => write(concatBytes(buffers), position),
    sync: () => scheduler.run(backend.perform('fsync', [fd, { signal }])),
    close: () => handle.close(),
  };
}

const WEB_CHUNK_BYTES = 64 * 1024;

/** A byte stream from the file's position on. `finish` runs when it ends, fails or is cancelled. */
export function webStreamOf(
  { backend, fd }: Descriptor,
  finish: () => Promise<void> | void,
): ReadableStream<Uint8Array> {
  const pull = async (controller: ReadableByteStreamController): Promise<void> => {
    const chunk = new Uint8Array(controller.byobRequest?.view?.byteLength ?? WEB_CHUNK_BYTES);
    const count = await backend.scheduler
      .run(backend.perform('read', [fd, chunk, {}]))
      .catch(async (error: unknown) => {
        await finish();
        throw error;
      });
    if (count > 0) return controller.enqueue(chunk.subarray(0, count));
    controller.close();
    controller.byobRequest?.respond(0);
    await finish();
  };
  // Older versions of Safari have only plain streams.
  const type = 'ReadableByteStreamController' in globalThis ? 'bytes' : undefined;
  return new ReadableStream({ type, pull, cancel: finish } as UnderlyingByteSource, { highWaterMark: 0 });
}
