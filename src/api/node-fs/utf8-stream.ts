import { callLater, startIdleTimer } from '#platform';
import { concatBytes } from '../../base/bytes.js';
import { BtrfsError, ignore } from '../../base/errors.js';
import { host } from '../../base/host-globals.js';
import { dirname } from '../arguments/path-text.js';
import {
  type Path,
  toBoolean,
  toBytes,
  toInteger,
  toOptions,
  toPath,
  toText,
  toView,
  wrongValue,
} from '../arguments/values.js';
import { toCallback } from '../callbacks.js';
import { Emitter } from '../composed/emitter.js';
import type { Utf8Stream, Utf8StreamOptions } from './types.js';

const DEFAULT_MAX_WRITE = 16_384;
const RETRY_MILLISECONDS = 100;

type Calls = Record<string, (...args: unknown[]) => unknown>;
type Done = (error?: unknown, result?: unknown) => void;

/** Node's `Utf8Stream`: a writer for logs, which gathers small writes and can be flushed before a call returns. */
class GatheringStream extends Emitter implements Utf8Stream {
  readonly append: boolean;
  readonly contentMode: 'utf8' | 'buffer';
  readonly fsync: boolean;
  readonly maxLength: number;
  readonly minLength: number;
  readonly mkdir: boolean;
  readonly mode: number | string | undefined;
  readonly periodicFlush: number;
  readonly sync: boolean;
  fd = -1;
  file: string | undefined = undefined;
  /** Whether a call is under way. They are made one at a time. */
  writing = false;
  readonly #fs: Calls;
  readonly #options: Utf8StreamOptions;
  readonly #maxWrite: number;
  #chunks: Uint8Array[] = [];
  /** The bytes that are not written yet. */
  #length = 0;
  /** What is to be done, in order, once all that came before it is written. */
  readonly #steps: (() => void)[] = [];
  #state: 'open' | 'ending' | 'destroyed' = 'open';
  /** The file to go on in, before anything more is written. */
  #nextFile: string | undefined = undefined;
  #isDrainDue = false;
  #stopFlushing: (() => void) | undefined = undefined;

  constructor(fs: object, options: Utf8StreamOptions = {}) {
    super();
    const { fd, dest, contentMode = 'utf8' } = (this.#options = toOptions(options));
    this.#fs = { ...fs, ...options.fs } as Calls;
    if (contentMode !== 'utf8' && contentMode !== 'buffer')
      throw wrongValue('contentMode', "'utf8' or 'buffer'", contentMode);
    this.contentMode = contentMode;
    this.append = toBoolean(options.append, 'append', true);
    this.fsync = toBoolean(options.fsync, 'fsync');
    this.mkdir = toBoolean(options.mkdir, 'mkdir');
    this.sync = toBoolean(options.sync, 'sync');
    this.mode = options.mode;
    this.maxLength = toInteger(options.maxLength ?? 0, 'maxLength');
    this.periodicFlush = toInteger(options.periodicFlush ?? 0, 'periodicFlush');
    this.#maxWrite = toInteger(options.maxWrite || DEFAULT_MAX_WRITE, 'maxWrite', 1);
    this.minLength = toInteger(options.minLength ?? 0, 'minLength', 0, this.#maxWrite - 1);
    const target = fd ?? dest;
    if (typeof target !== 'number') this.#open(toPath(target as Path, 'dest'));
    else {
      this.fd = target;
      callLater(() => this.emit('ready'));
    }
    if (this.periodicFlush > 0) this.#flushLater();
  }

  write(data: string | Uint8Array): boolean {
    this.#requireUsable();
    const bytes = this.contentMode === 'utf8' ? toBytes(toText(data, 'data')) : toView(data, 'data');
    if (this.maxLength > 0 && this.#length + bytes.length > this.maxLength) this.emit('drop', data);
    else {
      this.#chunks.push(bytes);
      this.#length += bytes.length;
      this.#advance();
    }
    return this.#length < Math.max(this.minLength, DEFAULT_MAX_WRITE);
  }

  flush(callback: (error: Error | null) => void = ignore): void {
    this.#requireUsable();
    const report = toCallback(callback);
    const onError = (error: unknown): void => report(error);
    this.once('error', onError);
    this.#enqueue(() =>
      this.#call('fsync', [this.fd], (error) => {
        this.off('error', onError);
        callLater(() => report(error ?? null));
      }),
    );
  }

  flushSync(): void {
    this.#requireUsable();
    if (this.fd < 0) throw new BtrfsError('ERR_INVALID_STATE', 'the file is not open yet');
    while (this.#chunks.length > 0) {
      const data = this.#chunks[0];
      const count = this.#fs.writeSync(this.fd, data) as number;
      this.#length -= count;
      this.#chunks.splice(0, 1, ...(count < data.length ? [data.subarray(count)] : []));
    }
    this.#fs.fsyncSync(this.fd);
  }

  reopen(file?: Path): void {
    this.#requireUsable();
    const path = file === undefined ? this.file : toPath(file);
    if (path === undefined)
      throw new BtrfsError('ERR_OPERATION_FAILED', 'a stream on a descriptor has no file to open again');
    this.#nextFile = path;
    this.#advance();
  }

  end(): void {
    this.#requireUsable();
    if (this.#state === 'ending') return;
    this.#state = 'ending';
    this.#enqueue(() => this.#close(true));
  }

  destroy(): void {
    if (this.#state === 'destroyed') return;
    this.#state = 'destroyed';
    this.#chunks = [];
    this.#steps.length = 0;
    this.#enqueue(() => this.#close(false));
  }

  [Symbol.dispose](): void {
    this.destroy();
  }

  #requireUsable(): void {
    if (this.#state === 'destroyed') throw new BtrfsError('ERR_INVALID_STATE', 'the stream is destroyed');
  }

  #flushLater(): void {
    this.#stopFlushing = startIdleTimer(() => {
      this.#flushLater();
      if (this.#chunks.length > 0) this.flush();
    }, this.periodicFlush);
  }

  #enqueue(step: () => void): void {
    this.#steps.push(step);
    this.#advance();
  }

  #advance(): void {
    if (this.writing) return;
    const path = this.#nextFile;
    this.#nextFile = undefined;
    if (path !== undefined)
      return this.fd < 0 ? this.#open(path) : this.#call('close', [this.fd], () => this.#open(path));
    const isDue = this.#length >= this.minLength || this.#steps.length > 0;
    if (this.#chunks.length === 0) this.#steps.shift()?.();
    else if (isDue && this.fd >= 0) this.#writeSome();
  }

  /** Makes one call, in the form that the options ask for. Unless that fails, the stream then goes on. */
  #call(name: string, args: unknown[], done: Done): void {
    const finish: Done = (error, result) => {
      this.writing = false;
      done(error, result);
      if (!error) this.#advance();
    };
    this.writing = true;
    if (!this.sync) return void this.#fs[name](...args, finish);
    let result: unknown;
    try {
      result = this.#fs[`${name}Sync`](...args);
    } catch (error) {
      return finish(error);
    }
    finish(null, result);
  }

  #open(path: string): void {
    this.fd = -1;
    this.file = path;
    const open = (): void =>
      this.#call('open', [path, this.append ? 'a' : 'w', this.mode], (error, fd) => {
        if (error) return void this.emit('error', error);
        this.fd = fd as number;
        callLater(() => this.emit('ready'));
      });
    if (!this.mkdir) return open();
    this.#call('mkdir', [dirname(path), { recursive: true }], (error) => (error ? this.emit('error', error) : open()));
  }

  #writeSome(): void {
    let [count, size] = [1, this.#chunks[0].length];
    while (count < this.#chunks.length && (size += this.#chunks[count].length) <= this.#maxWrite) count++;
    const data = concatBytes(this.#chunks.splice(0, count));
    this.#call('write', [this.fd, data], (error, result) => {
      const written = error ? 0 : (result as number);
      this.#length -= written;
      if (written < data.length && this.#state !== 'destroyed') this.#chunks.unshift(data.subarray(written));
      if (error) return this.#retryOrReport(error as BtrfsError, data.length);
      this.emit('write', written);
      if (this.fsync) this.#call('fsync', [this.fd], (failure) => failure && this.emit('error', failure));
      if (this.#chunks.length === 0) this.#announceDrain();
    });
  }

  #retryOrReport(error: BtrfsError, length: number): void {
    const passes = error.code === 'EAGAIN' || error.code === 'EBUSY';
    if (passes && (this.#options.retryEAGAIN?.(error, length, this.#length - length) ?? true)) {
      host.setTimeout(() => this.#advance(), RETRY_MILLISECONDS);
    } else this.emit('error', error);
  }

  #announceDrain(): void {
    if (this.#isDrainDue) return;
    this.#isDrainDue = true;
    callLater(() => {
      this.#isDrainDue = false;
      if (this.#state === 'open') this.emit('drain');
    });
  }

  #close(finished: boolean): void {
    this.#state = 'destroyed';
    this.#stopFlushing?.();
    const report = (error?: unknown): void => {
      if (error) this.emit('error', error);
      else if (finished) this.emit('finish');
      this.emit('close');
    };
    if (this.fd < 0) return callLater(report);
    this.#call('fsync', [this.fd], (unsynced) =>
      this.#call('close', [this.fd], (error) => callLater(() => report(unsynced ?? error))),
    );
  }
}

/** The class `Utf8Stream` on the calls of `fs`. */
export function utf8StreamOn(fs: object): new (options: Utf8StreamOptions) => Utf8Stream {
  return class Utf8Stream extends GatheringStream {
    constructor(options: Utf8StreamOptions) {
      super(fs, options);
    }
  };
}
