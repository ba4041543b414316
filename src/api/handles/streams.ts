import { concatBytes } from '../../base/bytes.js';
import type { StreamedFile } from '../../platform/stream-source.js';
import type { TextEncoding } from '../arguments/encodings.js';
import type { OpenFile } from './open-file.js';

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
export type FileReadStream = (typeof globalThis extends { process: { stdin: { take(limit: number): infer Readable } } }
  ? Readable
  : AsyncIterable<Uint8Array | string>) & { bytesRead: number; close(callback?: (error?: Error) => void): void };

/** Node's `fs.WriteStream`. The type comes from Node's own declarations, where a program has them. @public */
export type FileWriteStream = (typeof globalThis extends {
  process: { stdin: { unpipe(to?: infer Writable): unknown } };
}
  ? Writable
  : unknown) & { bytesWritten: number; close(callback?: (error?: Error) => void): void; destroy(error?: Error): void };

/** A handle for a stream with a signal. Node destroys a stream only once its call has ended, so that must not wait on. */
export function abortableFile(handle: StreamedFile, file: OpenFile, signal: AbortSignal): StreamedFile {
  const { scheduler } = file;
  const write = async (data: Uint8Array, position: number | undefined): Promise<{ bytesWritten: number }> => {
    if (data.length > 0) await scheduler.run(file.write(position, data, signal));
    return { bytesWritten: data.length };
  };
  return {
    get fd() {
      return handle.fd;
    },
    async read(buffer, offset, length, position) {
      const into = (count: number): Uint8Array => buffer.subarray(offset, offset + count);
      return { bytesRead: (await scheduler.run(file.read(position, length, into, signal))).length };
    },
    write: (buffer, offset, length, position) => write(buffer.subarray(offset, offset + length), position),
    writev: (buffers, position) => write(concatBytes(buffers), position),
    sync: () => scheduler.run(file.sync('fsync', signal)),
    close: () => handle.close(),
  };
}

const WEB_CHUNK_BYTES = 64 * 1024;

/**
 * A stream from the file's position on. `finish` runs when it ends, fails or is cancelled. Only `type: 'bytes'` makes
 * it a byte stream, because that transfers each chunk's buffer, which slows every typed array in the thread.
 */
export function webStreamOf(
  file: OpenFile,
  type: 'bytes' | undefined,
  finish: () => Promise<void> | void,
): ReadableStream<Uint8Array> {
  const pull = async (controller: ReadableStreamController<Uint8Array<ArrayBuffer>>): Promise<void> => {
    const data = await file.scheduler
      .run(file.read(undefined, WEB_CHUNK_BYTES, (count) => new Uint8Array(count)))
      .catch(async (error: unknown) => {
        await finish();
        throw error;
      });
    if (data.length > 0) return controller.enqueue(data as Uint8Array<ArrayBuffer>);
    controller.close();
    if ('byobRequest' in controller) controller.byobRequest?.respond(0);
    await finish();
  };
  return new ReadableStream({ type, pull, cancel: finish } as UnderlyingSource<Uint8Array>, { highWaterMark: 0 });
}
