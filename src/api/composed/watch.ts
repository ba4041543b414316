import { onAbort } from '../../base/abort.js';
import { BtrfsError, ignore, throwIfAborted } from '../../base/errors.js';
import { all } from '../../task/concurrency.js';
import { orElse, ready, type Task } from '../../task/task.js';
import { type Bytes, type NameEncoder, nameEncoder, type TextEncoding } from '../arguments/encodings.js';
import {
  type Path,
  requireLive,
  toBoolean,
  toEncodingOptions,
  toInteger,
  wrongType,
  wrongValue,
} from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import type { Watching } from '../calls/watch.js';
import { unlessMissing } from '../context.js';
import { globbing } from './glob.js';

/** Picks names: a glob pattern, a regular expression or a function. @public */
export type WatchIgnore = string | RegExp | ((filename: string) => boolean);

/** How to watch. @public */
export interface WatchOptions<Encoding = TextEncoding | null> {
  /** The encoding of names: `'utf8'` by default, and `'buffer'` for bytes. */
  encoding?: Encoding;
  /** Watches everything below a directory, subvolumes too. */
  recursive?: boolean;
  /** Accepted as in Node. Only this process can change the volume, so a watch never keeps it alive. */
  persistent?: boolean;
  /** The names to say nothing of. A pattern without a slash is matched against the last name alone. */
  ignore?: WatchIgnore | readonly WatchIgnore[];
  /** With `false`, a watch on a path where nothing is sees nothing, and is no error. */
  throwIfNoEntry?: boolean;
  /** Ends the loop with an `AbortError`. */
  signal?: AbortSignal;
  /** How many events may wait for the loop: 16,384 by default. */
  maxQueue?: number;
  /** Whether more than that are dropped (the default), or end the loop with `ERR_FS_WATCH_QUEUE_OVERFLOW` (the other two). */
  overflow?: 'ignore' | 'error' | 'throw';
}

/** One change that `watch` saw. @public */
export interface WatchEvent<Name = string> {
  /** `'rename'` for a name that came or went, and `'change'` for contents and attributes. */
  eventType: 'rename' | 'change';
  /** The path from the watched directory, or the name of the watched file. */
  filename: Name;
}

/** The call that reports changes. @public */
export interface WatchCalls {
  /** The changes to a file or in a directory, from the first `next()` to the unmount. A transaction's come at its commit. */
  watch(path: Path, options?: WatchOptions | TextEncoding): AsyncGenerator<WatchEvent, undefined>;
  /** The same, with names as bytes. */
  watch(path: Path, options: WatchOptions<'buffer'> | 'buffer'): AsyncGenerator<WatchEvent<Bytes>, undefined>;
  /** Either, as the options say. */
  watch(
    path: Path,
    options?: WatchOptions<TextEncoding | 'buffer' | null> | TextEncoding | 'buffer',
  ): AsyncGenerator<WatchEvent<string | Bytes>, undefined>;
  /** As the declarations of Node 20 have it. */
  watch(path: Path, options?: WatchOptions<string | null> | string): AsyncGenerator<WatchEvent, undefined>;
}

/** The checked options of a watch. */
export interface WatchSettings extends Watching {
  readonly encode: NameEncoder;
  readonly ignored: readonly WatchIgnore[];
  readonly mayBeMissing: boolean;
  readonly failsOnOverflow: boolean;
  readonly signal: AbortSignal | undefined;
}

/** Checks the options of a watch, but for its signal. */
export function toWatchSettings(given: WatchOptions<unknown> | string | null | undefined): WatchSettings {
  const options = toEncodingOptions(given);
  const { maxQueue = 16_384, overflow = 'ignore' } = options;
  if (!['ignore', 'error', 'throw'].includes(overflow)) throw wrongValue('overflow', "'ignore' or 'error'", overflow);
  const ignored = [options.ignore ?? []].flat();
  for (const rule of ignored) {
    if (rule === '') throw wrongValue('ignore', 'a pattern that is not empty', rule);
    if (typeof rule === 'string' || typeof rule === 'function' || rule instanceof RegExp) continue;
    throw wrongType('ignore', 'a string, a RegExp or a function', rule);
  }
  return {
    encode: nameEncoder(options.encoding),
    persistent: toBoolean(options.persistent, 'persistent', true),
    recursive: toBoolean(options.recursive, 'recursive'),
    maxQueue: toInteger(maxQueue, 'maxQueue', 1),
    ignored,
    mayBeMissing: !toBoolean(options.throwIfNoEntry, 'throwIfNoEntry', true),
    failsOnOverflow: overflow !== 'ignore',
    signal: options.signal,
  };
}

/**
 * Starts a watch, and gives its number, or nothing for a missing path that the settings allow. A mount that can block
 * does so at once: it then knows of a missing path in time to throw, and no blocking write gets ahead of the watch.
 */
export function beginWatch(backend: Backend, path: Path, settings: WatchSettings): Task<number | undefined> {
  const { recursive, persistent, maxQueue } = settings;
  const opening = backend.perform('watch', [path, { recursive, persistent, maxQueue }]);
  const starting = settings.mayBeMissing ? orElse(opening, unlessMissing) : opening;
  return backend.scheduler.synchronous ? ready(backend.scheduler.block(starting)) : starting;
}

/** Ends a watch. Doing so again does nothing. */
export function endWatch(backend: Backend, id: number): void {
  backend.scheduler.background(backend.perform('unwatch', [id]), ignore);
}

function* matcherOf(rule: WatchIgnore): Task<(name: string) => boolean> {
  if (typeof rule === 'string') return (yield* globbing).nameMatcher(rule);
  return typeof rule === 'function' ? rule : (name) => name.search(rule) >= 0;
}

/** The events of a watch that has begun. It is ended with the loop, and by the signal. */
export async function* eventsOf(
  backend: Backend,
  id: number,
  { encode, ignored, failsOnOverflow, maxQueue, signal }: WatchSettings,
): AsyncGenerator<WatchEvent<string | Bytes>, undefined> {
  const { scheduler } = backend;
  const stopListening = signal && onAbort(signal, () => endWatch(backend, id));
  try {
    const matchers = await scheduler.run(all(ignored.map(matcherOf)));
    for (;;) {
      const { notices, overflowed } = await scheduler.run(backend.perform('awaitNotices', [id]));
      for (const { kind, path } of notices) {
        throwIfAborted(signal);
        if (!matchers.some((matches) => matches(path))) yield { eventType: kind, filename: encode(path) };
      }
      throwIfAborted(signal);
      if (overflowed && failsOnOverflow) {
        throw new BtrfsError('ERR_FS_WATCH_QUEUE_OVERFLOW', `more than ${maxQueue} events were waiting (maxQueue)`);
      }
      if (notices.length === 0) return;
    }
  } finally {
    stopListening?.();
    endWatch(backend, id);
  }
}

/** See {@link WatchCalls.watch}. */
export async function* watch(
  backend: Backend,
  path: Path,
  options?: WatchOptions<unknown> | string,
): AsyncGenerator<WatchEvent<unknown>, undefined> {
  const settings = toWatchSettings(options);
  requireLive(settings.signal);
  const id = await backend.scheduler.run(beginWatch(backend, path, settings));
  if (id !== undefined) yield* eventsOf(backend, id, settings);
}
