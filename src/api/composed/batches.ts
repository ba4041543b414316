// `pull`, `pullSync` and `writer`: an open file as a source and a sink for `node:stream/iter`.

import { hostStreamIter } from '#platform';
import { concatBytes } from '../../base/bytes.js';
import { BtrfsError, ignore } from '../../base/errors.js';
import { InFlight } from '../../task/locks.js';
import type { Task } from '../../task/task.js';
import { requireLive, toBoolean, toBytes, toInteger, toOptions } from '../arguments/values.js';
import { requireSynchronous } from '../drivers.js';
import type { Descriptor } from './descriptor.js';

const DEFAULT_CHUNK_BYTES = 128 * 1024;

/** Which part of a file is read in batches, or written. @public */
export interface BatchOptions {
  /** Closes the file at the end. */
  autoClose?: boolean;
  /** Where to begin. Left out, at the file's position. */
  start?: number;
  /** The most bytes to read or write. */
  limit?: number;
  /** The bytes in one read: 128 KiB by default. */
  chunkSize?: number;
  /** Cancels reading. */
  signal?: AbortSignal;
}

/** A sink for `pipeTo` of `node:stream/iter`. @public */
export interface BatchWriter extends Disposable, AsyncDisposable {
  /** Whether it takes data, or null once it has ended. */
  readonly canWrite: boolean | null;
  /** Writes after what came before. */
  write(chunk: Uint8Array | string, options?: { signal?: AbortSignal }): Promise<void>;
  /** Writes several chunks as one. */
  writev(chunks: (Uint8Array | string)[], options?: { signal?: AbortSignal }): Promise<void>;
  /** Writes before it returns, or gives false to ask for `write`. */
  writeSync(chunk: Uint8Array | string): boolean;
  /** The same for several chunks. */
  writevSync(chunks: (Uint8Array | string)[]): boolean;
  /** Waits for the writes, and gives the bytes in all of them. */
  end(options?: { signal?: AbortSignal }): Promise<number>;
  /** The same before it returns, or -1 to ask for `end`. */
  endSync(): number;
  /** Ends it, so that later calls fail with `reason`. */
  fail(reason?: unknown): void;
}

/** The part of a file that is left to read or write. */
class Part {
  position: number | undefined;
  left: number;
  readonly finish: () => Promise<void>;
  private readonly chunkSize: number;
  private readonly signal: AbortSignal | undefined;

  constructor(
    readonly file: Descriptor,
    close: () => Promise<void>,
    given: BatchOptions | undefined,
  ) {
    const { autoClose, start, limit, chunkSize = DEFAULT_CHUNK_BYTES, signal } = toOptions(given);
    if (!file.isOpen) throw new BtrfsError('ERR_INVALID_STATE', 'the file is closed');
    this.position = start === undefined ? undefined : toInteger(start, 'start');
    this.left = limit === undefined ? Infinity : toInteger(limit, 'limit');
    this.chunkSize = toInteger(chunkSize, 'chunkSize', 1);
    this.signal = signal;
    this.finish = toBoolean(autoClose, 'autoClose') ? close : () => Promise.resolve();
  }

  /** The next chunk, or nothing at the end. */
  *read(): Task<Uint8Array | undefined> {
    const { file, position, signal } = this;
    requireLive(signal);
    const chunk = new Uint8Array(Math.min(this.chunkSize, this.left));
    const count = yield* file.backend.perform('read', [file.fd, chunk, { position, signal }]);
    this.pass(count);
    return count > 0 ? chunk.subarray(0, count) : undefined;
  }

  pass(count: number): void {
    this.left -= count;
    if (this.position !== undefined) this.position += count;
  }
}

async function* batchesOf(part: Part): AsyncGenerator<Uint8Array[], void> {
  try {
    for (let chunk; (chunk = await part.file.backend.scheduler.run(part.read()));) yield [chunk];
  } finally {
    await part.finish();
  }
}

function* blockingBatchesOf(part: Part): Generator<Uint8Array[], void> {
  try {
    for (let chunk; (chunk = part.file.backend.scheduler.block(part.read()));) yield [chunk];
  } finally {
    part.finish().catch(ignore);
  }
}

/** A file's bytes in batches. The arguments are transforms, and then perhaps options. */
export function pull(
  form: 'pull' | 'pullSync',
  file: Descriptor,
  close: () => Promise<void>,
  args: unknown[],
): unknown {
  if (form === 'pullSync') requireSynchronous(file.backend.scheduler, 'pull');
  const last = args.at(-1);
  const hasOptions = args.length > 0 && typeof last !== 'function' && !Object.hasOwn(Object(last), 'transform');
  const transforms = hasOptions ? args.slice(0, -1) : args;
  const part = new Part(file, close, hasOptions ? (last as BatchOptions) : undefined);
  const source = form === 'pull' ? batchesOf(part) : blockingBatchesOf(part);
  if (transforms.length === 0) return source;
  const library = hostStreamIter();
  if (!library)
    throw new BtrfsError('ENOTSUP', 'transforms need node:stream/iter: run Node with --experimental-stream-iter');
  return library[form](source, ...transforms);
}

/** See {@link BatchWriter}. */
export class PartWriter implements BatchWriter {
  readonly #part: Part;
  readonly #writes = new InFlight();
  #written = 0;
  #ending: Promise<void> | undefined = undefined;
  #failure: unknown = undefined;

  constructor(file: Descriptor, close: () => Promise<void>, options: BatchOptions | undefined) {
    this.#part = new Part(file, close, options);
  }

  get canWrite(): boolean | null {
    return this.#ending ? null : true;
  }

  write(chunk: Uint8Array | string, options?: { signal?: AbortSignal }): Promise<void> {
    return this.writev([chunk], options);
  }

  writev(chunks: (Uint8Array | string)[], options?: { signal?: AbortSignal }): Promise<void> {
    return this.#part.file.backend.scheduler.run(this.#write(chunks, options?.signal));
  }

  writeSync(chunk: Uint8Array | string): boolean {
    return this.writevSync([chunk]);
  }

  writevSync(chunks: (Uint8Array | string)[]): boolean {
    const { scheduler } = this.#part.file.backend;
    const size = chunks.reduce((sum, chunk) => sum + toBytes(chunk).length, 0);
    if (!scheduler.synchronous || this.#ending || !this.#writes.idle || size > this.#part.left) return false;
    scheduler.block(this.#write(chunks, undefined));
    return true;
  }

  async end(options?: { signal?: AbortSignal }): Promise<number> {
    requireLive(options?.signal);
    await this.#end();
    if (this.#failure) throw this.#failure;
    return this.#written;
  }

  endSync(): number {
    if (this.#failure || !this.#writes.idle) return -1;
    this.#end().catch(ignore);
    return this.#written;
  }

  fail(reason?: unknown): void {
    if (!this.#ending) this.#failure = reason || new BtrfsError('ERR_INVALID_STATE', 'the writer has failed');
    this.#end().catch(ignore);
  }

  [Symbol.dispose](): void {
    this.fail();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.fail();
    await this.#end();
  }

  #end(): Promise<void> {
    const { file, finish } = this.#part;
    return (this.#ending ??= this.#writes.idle
      ? finish()
      : file.backend.scheduler.run(this.#writes.awaitIdle()).then(finish));
  }

  *#write(chunks: (Uint8Array | string)[], signal: AbortSignal | undefined): Task<void> {
    if (this.#ending) throw this.#failure ?? new BtrfsError('ERR_INVALID_STATE', 'the writer has ended');
    requireLive(signal);
    const { file, position, left } = this.#part;
    const data = concatBytes(chunks.map((chunk) => toBytes(chunk)));
    if (data.length > left) throw new BtrfsError('ERR_OUT_OF_RANGE', `only ${left} more bytes are within the limit`);
    this.#part.pass(data.length);
    this.#writes.enter();
    try {
      yield* file.backend.perform('write', [file.fd, data, { position, signal }]);
      this.#written += data.length;
    } finally {
      this.#writes.leave();
    }
  }
}
