import { callLater } from '#platform';
import { onAbort } from '../../base/abort.js';
import type { Future } from '../../task/future.js';
import { type Path, requireLive, toPath } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { toCallback } from '../callbacks.js';
import { Emitter } from '../composed/emitter.js';
import {
  beginWatch,
  endWatch,
  eventsOf,
  toWatchSettings,
  type WatchOptions,
  type WatchSettings,
} from '../composed/watch.js';
import type { FileWatcher } from './types.js';

/** Node's `FSWatcher`. */
class Watcher extends Emitter implements FileWatcher {
  readonly #backend: Backend;
  #id: number | undefined = undefined;
  #isPersistent: boolean;
  #isClosed = false;
  #stopListening: (() => void) | undefined = undefined;

  constructor(backend: Backend, path: Path, settings: WatchSettings) {
    super();
    const { scheduler } = (this.#backend = backend);
    this.#isPersistent = settings.persistent;
    const started = scheduler.spawn(beginWatch(backend, path, settings));
    if (started.failed) throw started.outcome;
    this.#report(started, { ...settings, signal: undefined }).catch((error: unknown) => this.#fail(error));
    if (settings.signal) this.#stopListening = onAbort(settings.signal, () => this.close());
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#stopListening?.();
    if (this.#id !== undefined) endWatch(this.#backend, this.#id);
    callLater(() => this.emit('close'));
  }

  ref(): this {
    return this.#setPersistent(true);
  }

  unref(): this {
    return this.#setPersistent(false);
  }

  #setPersistent(persistent: boolean): this {
    this.#isPersistent = persistent;
    if (this.#id !== undefined) this.#backend.setPersistent?.(this.#id, persistent);
    return this;
  }

  async #report(started: Future<number | undefined>, settings: WatchSettings): Promise<void> {
    const id = (this.#id = await started.toPromise());
    if (id === undefined) return;
    if (this.#isClosed) return endWatch(this.#backend, id);
    this.#setPersistent(this.#isPersistent);
    for await (const { eventType, filename } of eventsOf(this.#backend, id, settings)) {
      callLater(() => this.#isClosed || this.emit('change', eventType, filename));
    }
    // The volume was unmounted, or the transaction has ended.
    callLater(() => this.close());
  }

  #fail(error: unknown): void {
    callLater(() => {
      if (this.#isClosed) return;
      this.close();
      this.emit('error', error);
    });
  }
}

/** `fs.watch`. */
export function watchWithEvents(backend: Backend, path: Path, options?: unknown, listener?: unknown): FileWatcher {
  if (typeof options === 'function') [options, listener] = [undefined, options];
  const settings = toWatchSettings(options as WatchOptions);
  if (!settings.signal?.aborted) requireLive(settings.signal);
  const onChange = listener === undefined || listener === null ? undefined : toCallback(listener);
  const watcher = new Watcher(backend, toPath(path), settings);
  return onChange ? watcher.on('change', onChange) : watcher;
}
