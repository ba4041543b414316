// The arguments of an operation on their way to the server. What cannot be cloned goes as a stand-in, so that the
// operation accepts and refuses just what it would in the caller's own thread.

import { type Path, toPath, toView, wrongType } from '../../api/arguments/values.js';
import type { Job } from '../../base/job.js';

/** An argument may be an object of options, and an option may be a list. No operation looks deeper. */
const DEPTH = 2;
const MOST_ARGUMENTS = 8;

/** The stand-in for a signal, a function or a symbol. Options never hold a `Map`, so it cannot be mistaken. */
type StandIn = Map<'signal' | 'function', boolean>;

function standIn(kind: 'signal' | 'function', aborted = false): StandIn {
  return new Map([[kind, aborted]]);
}

function isSignal(value: unknown): value is AbortSignal {
  return typeof value === 'object' && value !== null && 'aborted' in value;
}

/** The client's side: arguments as they are at the call, and what of them stays in this thread. */
export class Outgoing {
  readonly args: unknown[];
  readonly transfer: ArrayBuffer[] = [];
  readonly job: Job = {};

  constructor(args: readonly unknown[]) {
    this.args = args.slice(0, MOST_ARGUMENTS).map((value) => this.copy(value, DEPTH));
  }

  private copy(value: unknown, depth: number): unknown {
    if (typeof value === 'function' || typeof value === 'symbol') return standIn('function');
    if (typeof value !== 'object' || value === null) return value;
    if (value instanceof Date) return new Date(value);
    if (value instanceof URL && depth === DEPTH) return toPath(value as Path);
    if (ArrayBuffer.isView(value)) return this.copyBytes(value);
    if (depth === 0) return {};
    if (Array.isArray(value)) return value.map((item) => this.copy(item, depth - 1));
    const entries: [string, unknown][] = [];
    // Some wrappers of `node:fs` pass options that inherit from their caller's.
    for (const key in value) entries.push([key, this.copyOption(key, value[key as keyof object], depth)]);
    return Object.fromEntries(entries);
  }

  private copyOption(key: string, value: unknown, depth: number): unknown {
    if (depth === DEPTH && key === 'signal' && isSignal(value)) return standIn(key, (this.job.signal = value).aborted);
    if (depth === DEPTH && key === 'onProgress' && typeof value === 'function') {
      this.job.onProgress = value as Job['onProgress'];
    }
    return this.copy(value, depth - 1);
  }

  /** Posting a view would send the whole of its buffer, which in Node holds other data too. */
  private copyBytes(view: ArrayBufferView): ArrayBufferView {
    const bytes = new Uint8Array(toView(view, 'buffer'));
    this.transfer.push(bytes.buffer);
    return (view as Uint8Array).BYTES_PER_ELEMENT === 1 ? bytes : new DataView(bytes.buffer);
  }
}

/** The server's side: it builds arguments anew from plain values, whatever the client has sent. */
export class Incoming {
  /** Set if the arguments have a signal. */
  controller: AbortController | undefined = undefined;
  /** A clone keeps what is shared, so a small message could otherwise unfold into a huge one. */
  private readonly seen = new Set<object>();

  /** `onProgress` stands for each function. An operation calls none but a job's. */
  constructor(private readonly onProgress: Job['onProgress']) {}

  accept(args: unknown): unknown[] {
    if (!Array.isArray(args) || args.length > MOST_ARGUMENTS) throw wrongType('arguments', 'a short array', args);
    return Array.from(args, (value) => this.rebuild(value, DEPTH));
  }

  private rebuild(value: unknown, depth: number): unknown {
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    if (this.seen.has(value)) throw wrongType('each argument', 'an object of its own', value);
    this.seen.add(value);
    if (value instanceof Map) return this.onProgress;
    if (ArrayBuffer.isView(value)) {
      // Bytes that changed between their checksum and their write would be stored as damage.
      if (value.buffer instanceof ArrayBuffer) return value;
      throw wrongType('each argument', 'free of shared memory', value);
    }
    if (depth === 0) return {};
    // Unlike a loop up to its length, this costs nothing for a huge array of holes.
    if (Array.isArray(value)) return Object.values(value).map((item) => this.rebuild(item, depth - 1));
    const entries = Object.entries(value).map(([key, option]: [string, unknown]) => [
      key,
      key === 'signal' && depth === DEPTH && option ? this.signalFor(option) : this.rebuild(option, depth - 1),
    ]);
    return Object.fromEntries(entries);
  }

  /** The engine listens to a signal while it waits for locks, so it gets none but a real one. */
  private signalFor(given: unknown): AbortSignal {
    if (!(given instanceof Map) || !given.has('signal')) throw wrongType('signal', 'an AbortSignal', given);
    const controller = (this.controller ??= new AbortController());
    if (given.get('signal')) controller.abort();
    return controller.signal;
  }
}
