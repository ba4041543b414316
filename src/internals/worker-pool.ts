import { badOption, requireKnownOptions } from '../api/arguments/options.js';
import { onAbort } from '../base/abort.js';
import { AbortError, BtrfsError, throwIfAborted } from '../base/errors.js';
import { ModuleThread } from '../task/pool/module-thread.js';
import { MOST_THREADS, parsePoolSize } from '../task/pool/worker-pool.js';
import type { WorkQueueStats } from '../task/task-queue.js';
import { WorkQueue } from './work-queue.js';

/** How a {@link WorkerPool} starts out. @public */
export interface WorkerPoolOptions {
  /** The most items that run at once, each on a thread. By default `'auto'`: one for each core, at most 8. */
  threads?: number | 'auto';
  /** The depth at which {@link WorkerPool.ready} makes producers wait. No limit by default. */
  capacity?: number;
  /** Names the pool in errors and statistics. */
  name?: string;
}

/** The options of one item of a {@link WorkerPool}. @public */
export interface WorkerItemOptions {
  /** The export to call, in place of the default one. */
  export?: string;
  /** Buffers of the input that move to the thread, and are not copied. */
  transfer?: ArrayBuffer[];
  /** Fails the item with an `AbortError`: in its turn if it waits, and at once if it runs, by ending its thread. */
  signal?: AbortSignal;
}

function threadCount(threads: number | 'auto'): number {
  if (threads === 'auto') return parsePoolSize(threads);
  if (Number.isInteger(threads) && threads >= 1 && threads <= MOST_THREADS) return threads;
  throw badOption('threads', `'auto' or a whole number from 1 to ${MOST_THREADS}`, threads);
}

function absoluteUrl(module: URL | string): string {
  try {
    return new URL(module).href;
  } catch {
    throw badOption('the module', "an absolute URL, such as new URL('./work.js', import.meta.url)", module);
  }
}

/**
 * A {@link WorkQueue} whose items are calls of your own module, on worker threads. A call that throws, or whose thread
 * dies, fails only its item. Threads start on need, and an idle pool keeps no process alive.
 * @public
 */
export class WorkerPool<Input = unknown, Result = unknown> {
  readonly #module: string;
  readonly #queue: WorkQueue;
  readonly #threads = new Set<ModuleThread>();
  readonly #stopping = new Set<Promise<void>>();
  #closed = false;

  /** Each thread imports `module` once. Its default export takes an input, and gives a result or a promise of one. */
  constructor(module: URL | string, options: WorkerPoolOptions = {}) {
    requireKnownOptions(options, ['threads', 'capacity', 'name']);
    const { threads = 'auto', capacity, name = 'workers' } = options;
    this.#module = absoluteUrl(module);
    this.#queue = new WorkQueue({ name, capacity, limit: threadCount(threads) });
  }

  /** The most items that run at once. Lowering it lets running items finish, and then ends their threads. */
  get threads(): number {
    return this.#queue.limit;
  }

  set threads(threads: number | 'auto') {
    this.#queue.limit = threadCount(threads);
    this.#stopSurplus();
  }

  /** Items submitted and not yet settled. */
  get depth(): number {
    return this.#queue.depth;
  }

  /** Calls the module when the item's turn comes. `input` is copied only then, so leave it alone until it has settled. */
  async submit(input: Input, options: WorkerItemOptions = {}): Promise<Result> {
    return await this.#queue.submit(this.#workFor(input, options));
  }

  /** Like `submit`, and then runs `complete` on this thread: one at a time, in the order of submission. */
  async submitOrdered<R>(
    input: Input,
    complete: (result: Result) => R | PromiseLike<R>,
    options: WorkerItemOptions = {},
  ): Promise<R> {
    if (typeof complete !== 'function') throw badOption('complete', 'a function', complete);
    return await this.#queue.submitOrdered(this.#workFor(input, options), complete);
  }

  /** Back pressure: resolves when there is room for one more item. Submit it with no other `await` in between. */
  ready(): Promise<void> {
    return this.#queue.ready();
  }

  /** Resolves once the pool is empty, whatever became of its items. */
  drain(): Promise<void> {
    return this.#queue.drain();
  }

  /** Rejects every item that has not started with an `AbortError`. Running items go on, and the pool stays usable. */
  cancel(reason?: unknown): void {
    this.#queue.cancel(reason);
  }

  /** The queue's counters now, and how many threads exist. */
  stats(): WorkQueueStats & { threads: number } {
    return { ...this.#queue.stats(), threads: this.#threads.size };
  }

  /** Refuses new items, finishes those that it has, and ends the threads. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.drain();
    for (const thread of this.#threads) thread.stop();
    await Promise.all(this.#stopping);
  }

  #workFor(input: Input, options: WorkerItemOptions): () => Promise<Result> {
    if (this.#closed) throw new BtrfsError('EBADF', `the pool '${this.#queue.name}' has been closed`);
    requireKnownOptions(options, ['export', 'transfer', 'signal']);
    throwIfAborted(options.signal);
    return () => this.#run(input, options);
  }

  async #run(input: Input, { export: name = 'default', transfer = [], signal }: WorkerItemOptions): Promise<Result> {
    throwIfAborted(signal);
    const thread = [...this.#threads].find(({ isBusy }) => !isBusy) ?? this.#startThread();
    const result = thread.call({ module: this.#module, name, input }, transfer);
    const stopListening = signal && onAbort(signal, () => thread.stop(new AbortError(signal.reason)));
    try {
      return (await result) as Result;
    } finally {
      stopListening?.();
      this.#stopSurplus();
    }
  }

  #startThread(): ModuleThread {
    const thread: ModuleThread = new ModuleThread((stopped) => {
      this.#threads.delete(thread);
      this.#stopping.add(stopped);
      void stopped.then(() => this.#stopping.delete(stopped));
    });
    this.#threads.add(thread);
    return thread;
  }

  #stopSurplus(): void {
    for (const thread of this.#threads) if (this.#threads.size > this.threads && !thread.isBusy) thread.stop();
  }
}
