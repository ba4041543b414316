import { callLater } from '#platform';
import { hasCode } from '../../base/errors.js';
import { absolute } from '../arguments/path-text.js';
import { type Path, toInteger, toOptions, toPath } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { callBack, toCallback } from '../callbacks.js';
import { Emitter, type Listener } from '../composed/emitter.js';
import { BigIntStats, Stats } from '../handles/stats.js';
import type { StatWatcher, WatchFileOptions } from './types.js';

const DEFAULT_INTERVAL = 5007;
const COMPARED = ['ino', 'dev', 'size', 'mode', 'uid', 'gid', 'mtimeMs', 'ctimeMs', 'birthtimeMs'] as const;

/** Node's `StatWatcher`: it looks at a path from time to time, whatever is there. */
class Poller extends Emitter implements StatWatcher {
  readonly #backend: Backend;
  readonly #path: string;
  readonly #bigint: boolean;
  readonly #interval: number;
  readonly #forget: () => void;
  #isPersistent: boolean;
  #isStopped = false;
  #cancelTimer: (() => void) | undefined = undefined;
  /** As in Node, a file that comes back is compared with what it was when last seen. */
  #lastSeen: Stats | BigIntStats | undefined = undefined;
  #isMissing = false;

  constructor(backend: Backend, path: string, options: WatchFileOptions, forget: () => void) {
    super();
    this.#backend = backend;
    this.#path = path;
    this.#bigint = options.bigint === true;
    this.#interval = toInteger(options.interval ?? DEFAULT_INTERVAL, 'interval', 0, 2 ** 31 - 1);
    this.#isPersistent = options.persistent ?? true;
    this.#forget = forget;
    this.#look();
  }

  stop(): void {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#cancelTimer?.();
    this.#forget();
    callLater(() => this.emit('stop'));
  }

  ref(): this {
    return this.#setPersistent(true);
  }

  unref(): this {
    return this.#setPersistent(false);
  }

  #setPersistent(persistent: boolean): this {
    this.#isPersistent = persistent;
    if (this.#cancelTimer) this.#wait();
    return this;
  }

  #wait(): void {
    this.#cancelTimer?.();
    if (this.#isStopped) return;
    this.#cancelTimer = this.#backend.scheduler.startTimer(() => this.#look(), this.#interval, this.#isPersistent);
  }

  #look(): void {
    this.#cancelTimer = undefined;
    const looking = this.#backend.perform('stat', [this.#path, { bigint: this.#bigint, throwIfNoEntry: false }]);
    // EBADF says that the volume is unmounted, or the transaction has ended.
    const onError = (error: unknown): void => (hasCode(error, 'EBADF') ? this.stop() : this.#compare(undefined));
    callBack(this.#backend.scheduler, looking, (stats) => this.#compare(stats), onError);
  }

  #compare(now: Stats | BigIntStats | undefined): void {
    if (this.#isStopped) return;
    this.#wait();
    const before = this.#lastSeen;
    const wasMissing = this.#isMissing;
    this.#isMissing = !now;
    this.#lastSeen = now ?? before;
    const changed = now ? wasMissing || (before && COMPARED.some((name) => now[name] !== before[name])) : !wasMissing;
    const zeros = (): Stats | BigIntStats => (this.#bigint ? new BigIntStats() : new Stats<number>());
    if (changed) this.emit('change', now ?? zeros(), before ?? zeros());
  }
}

/** `watchFile` and `unwatchFile`. All who watch one path share a watcher. */
export function pollingCalls(backend: Backend): object {
  const pollers = new Map<string, Poller>();
  return {
    watchFile(given: Path, options: unknown, listener?: unknown): StatWatcher {
      const path = absolute(toPath(given));
      if (typeof options === 'function') [options, listener] = [undefined, options];
      const onChange = toCallback(listener);
      const poller =
        pollers.get(path) ??
        new Poller(backend, path, toOptions(options as WatchFileOptions), () => pollers.delete(path));
      pollers.set(path, poller);
      return poller.on('change', onChange);
    },
    unwatchFile(path: Path, listener?: Listener): void {
      const poller = pollers.get(absolute(toPath(path)));
      if (typeof listener === 'function') poller?.off('change', listener);
      else poller?.removeAllListeners('change');
      if (poller?.listenerCount('change') === 0) poller.stop();
    },
  };
}
