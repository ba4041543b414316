// What callers of node:fs expect of the host: Buffers and their encodings, its open flags, and its streams.

import { Buffer } from 'node:buffer';
import { errorMonitor } from 'node:events';
import fs from 'node:fs';
import { createInterface } from 'node:readline';
import { ignore } from '../../base/errors.js';
import type { Encoding } from '../encoding.js';
import type { HostStreams, Lines, StreamedFile, StreamIter, StreamOptions, UseFile } from '../stream-source.js';

const { getBuiltinModule, nextTick } = process;

/** The `O_*` flags of the host, which differ between systems and even processors. */
export const hostOpenFlags: Record<string, number> = Object.fromEntries(
  Object.entries(fs.constants).filter(([name]) => name.startsWith('O_')),
);

/** The same memory as a `Buffer`. */
export function asHostBytes(bytes: Uint8Array): Uint8Array {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** The bytes that text stands for. */
export function encodeString(text: string, encoding: Encoding): Uint8Array {
  return Buffer.from(text, encoding);
}

/** Bytes as text. */
export function decodeString(bytes: Uint8Array, encoding: Encoding): string {
  return (asHostBytes(bytes) as Buffer).toString(encoding);
}

type Done = (error: unknown, count?: number, buffer?: unknown) => void;

/** Calls back outside the promise, so that an error in a listener is an uncaught exception, as with node:fs. */
function report(work: Promise<number | void>, done: Done, buffer?: unknown): void {
  work.then(
    (count) => nextTick(done, null, count, buffer),
    (error: unknown) => nextTick(done, error),
  );
}

/** Lets a stream write what it holds, and then has it destroyed, whatever state it is in. */
function stop(stream: fs.ReadStream | fs.WriteStream): void {
  if (!(stream instanceof fs.WriteStream) || stream.writableFinished || stream.errored) return void stream.destroy();
  if (stream.destroyed) return;
  // Without autoClose, a failure would leave it as it is.
  stream.once(errorMonitor, () => stream.destroy());
  stream.close();
}

/** Makes one of Node's own streams, which reach a file only through the functions of their `fs` option. */
function streamOf<T extends fs.ReadStream | fs.WriteStream>(
  create: (path: string, options: object) => T,
  file: StreamedFile,
  options: StreamOptions,
  use: UseFile,
): T {
  type Transfer = (fd: number, bytes: Buffer, offset: number, length: number, at: number, done: Done) => void;
  const read: Transfer = (_, bytes, offset, length, at, done) => {
    const reading = file.read(bytes, offset, length, at).then(({ bytesRead }) => bytesRead);
    report(reading, done, bytes);
  };
  const write: Transfer = (_, bytes, offset, length, at, done) => {
    const writing = file.write(bytes, offset, length, at).then(({ bytesWritten }) => bytesWritten);
    report(writing, done, bytes);
  };
  const writev = (_: number, buffers: Buffer[], at: number, done: Done): void => {
    const writing = file.writev(buffers, at).then(({ bytesWritten }) => bytesWritten);
    report(writing, done, buffers);
  };
  const fsync = (_: number, done: Done): void => report(file.sync(), done);
  let release = ignore;
  const close = (_: number, done: Done): void => {
    release();
    const closing = file.close();
    if (file.fd === -1) return report(closing, done);
    // The file's other users may be waiting for this stream to end.
    closing.catch(ignore);
    nextTick(done, null);
  };
  const stream = create('', { ...options, fd: file.fd, fs: { read, write, writev, fsync, close } });
  // A signal that was aborted beforehand has closed it already.
  if (!stream.destroyed) release = use(() => stop(stream));
  return stream;
}

/** An `fs.ReadStream` over an open file. */
export function createReadStream(file: StreamedFile, options: StreamOptions, use: UseFile): unknown {
  return streamOf(fs.createReadStream, file, options, use);
}

/** An `fs.WriteStream` over an open file. */
export function createWriteStream(file: StreamedFile, options: StreamOptions, use: UseFile): unknown {
  return streamOf(fs.createWriteStream, file, options, use);
}

/** A `readline` interface over an open file. */
export function readLines(file: StreamedFile, options: StreamOptions, use: UseFile): Lines {
  return createInterface({ input: streamOf(fs.createReadStream, file, options, use), crlfDelay: Infinity });
}

/** Node's own classes. They are old-style constructors, and reach a file only through their `fs` option. */
export const hostStreams: HostStreams = {
  ReadStream: fs.ReadStream as unknown as HostStreams['ReadStream'],
  WriteStream: fs.WriteStream as unknown as HostStreams['WriteStream'],
};

/** `node:stream/iter`, if this Node has it turned on. */
export function hostStreamIter(): StreamIter | undefined {
  return getBuiltinModule?.('node:stream/iter') as StreamIter | undefined;
}
