import { coreCount, startWorker } from '#platform';
import { BtrfsError, reasonOf } from '../../base/errors.js';
import { whenSettled } from '../../base/host-globals.js';
import { alignUp } from '../../base/size.js';
import type { StartWorker } from '../../platform/worker-channel.js';
import { all } from '../concurrency.js';
import { Fifo } from '../fifo.js';
import { awaited, Future } from '../future.js';
import type { Scheduler } from '../scheduler.js';
import type { Task } from '../task.js';
import {
  type ChecksumOptions,
  type CompressOptions,
  type CompressResult,
  type Computation,
  type ComputationResult,
  type DecompressOptions,
  estimateCost,
} from './computations.js';
import {
  ARENA_SIZE,
  arenaSpace,
  computeHere,
  type PoolItem,
  type PoolThread,
  type ThreadEvents,
} from './pool-thread.js';
import { keepSpare, obtainThread } from './spare-threads.js';

const MOST_AUTOMATIC_THREADS = 8;
/** A larger setting is a mistake. */
export const MOST_THREADS = 256;
/** Enough that a worker has its next batch at hand while the main thread is busy. */
const BATCHES_FOR_EACH_THREAD = 3;
const MOST_DEATHS = 3;

// Costs are estimated microseconds and not measured ones, so that without threads every run is scheduled alike.
/** Sending one more item in a batch. */
const ITEM_COST = 8;
/** Waking a worker and hearing back from it. */
const TRIP_COST = 200;
/** So much waiting work is worth another worker. */
const WORKER_COST = 2000;
/** Each message takes a tenth of a millisecond from the workers' cores, so a long backlog travels in large batches. */
const BATCH_COST = 5000;
/** Inline work lets the event loop turn after this much. */
const SLICE_COST = 2000;
/** Less work than this, in all, is done before a worker would have started. */
const START_COST = 10_000;

/** A {@link WorkerPool} at one moment. */
export interface WorkerPoolStats {
  /** Workers that are starting or running. */
  threads: number;
  /** Computations that no thread has taken yet. */
  waiting: number;
  /** Computations finished on the caller's thread. */
  inline: number;
  /** Computations finished on workers. */
  threaded: number;
  /** Messages that carried those. */
  batches: number;
  /** Workers that died after they had started. */
  deaths: number;
  /** Why a worker could not start. No other is tried until the next `resize`. */
  startFailure?: string;
}

/** Hears of a pool's trouble with its workers. Their computations go on in either case. */
export interface PoolListener {
  startFailed(reason: string): void;
  workerDied(cause: unknown): void;
}

/** The number of threads that a `threadPool` setting asks for. */
export function parsePoolSize(size: number | 'auto'): number {
  if (size === 'auto') return Math.min(MOST_AUTOMATIC_THREADS, coreCount());
  if (Number.isInteger(size) && size >= 0 && size <= MOST_THREADS) return size;
  throw new BtrfsError('EINVAL', `threadPool must be 'auto' or a whole number from 0 to ${MOST_THREADS}, not ${size}`);
}

/**
 * Runs CPU-heavy computations on worker threads, or inline where that is cheaper or the only way. A computation borrows its input
 * until it has ended, and the result is the caller's. Nothing here bounds the computations that wait: a `TaskQueue` does.
 */
export class WorkerPool {
  listener: PoolListener | undefined = undefined;
  readonly #scheduler: Scheduler;
  readonly #start: StartWorker;
  readonly #waiting = new Fifo<PoolItem>();
  readonly #counts = { inline: 0, threaded: 0, batches: 0, deaths: 0 };
  /** Those past `#size` take no more work, and stop when they have finished what they hold. */
  readonly #threads: PoolThread[] = [];
  readonly #stopping = new Set<Promise<void>>();
  readonly #cores = coreCount();
  #size = 0;
  /** Ends at the next dispatch. */
  #dispatched: Future<void> | undefined = undefined;
  #startFailure: string | undefined;
  #waitingCost = 0;
  /** The cost of what ran inline for want of a worker. */
  #missedCost = 0;
  #sliceCost = 0;
  #dispatchIsDue = false;
  #yielding = false;
  #closed = false;

  /** No worker starts before there is work for it. */
  constructor(scheduler: Scheduler, size: number | 'auto' = 'auto', start: StartWorker = startWorker) {
    this.#scheduler = scheduler;
    this.#start = start;
    this.resize(size);
    scheduler.forceWorkers = () => this.#force();
  }

  /** The most workers that run. With 0, all work is inline. */
  get size(): number {
    return this.#size;
  }

  /**
   * Compresses up to 128 KiB into fewer sectors, or gives up, and checksums what is to be stored. The sectors lie in
   * new memory, or in `output`, which is as long as `data`.
   */
  compress(data: Uint8Array, options: CompressOptions, output?: Uint8Array): Future<CompressResult> {
    const { compression, sectorSize, force, checksum } = options;
    const computation = { kind: 'compress', compression, sectorSize, force, checksum } as const;
    return this.#submit(computation, data, output) as Future<CompressResult>;
  }

  /** Decodes an extent into `length` bytes: those of `output`, or new ones. Damage is `EIO`. */
  decompress(
    data: Uint8Array,
    { compressor, sectorSize, length }: DecompressOptions,
    output?: Uint8Array,
  ): Future<Uint8Array> {
    return this.#submit({ kind: 'decompress', compressor, sectorSize, length }, data, output) as Future<Uint8Array>;
  }

  /** One digest for each block, the last padded with zeros. A long input is shared out among the workers. */
  *checksum(data: Uint8Array, { checksum, blockSize }: ChecksumOptions): Task<Uint8Array> {
    const submit = (part: Uint8Array) =>
      this.#submit({ kind: 'checksum', checksum, blockSize }, part) as Future<Uint8Array>;
    const step = alignUp(ARENA_SIZE / 4, blockSize);
    if (data.length <= step) return yield* submit(data);
    const count = Math.ceil(data.length / step);
    const parts = Array.from({ length: count }, (_, i) => submit(data.subarray(i * step, (i + 1) * step)));
    const digests = yield* all(parts);
    const joined = new Uint8Array(digests.reduce((sum, part) => sum + part.length, 0));
    for (const [i, part] of digests.entries()) joined.set(part, i * digests[0].length);
    return joined;
  }

  /** Changes the number of workers. Those that must go first finish what they hold. */
  resize(size: number | 'auto'): void {
    // When a worker answers is not for a seed to decide.
    this.#size = this.#scheduler.isSeeded ? 0 : parsePoolSize(size);
    this.#startFailure = undefined;
    this.#dispatchSoon();
  }

  /** Finishes all computations and lets go of the workers. Any later one runs inline. */
  *close(): Task<void> {
    while (this.#waiting.length > 0) yield* (this.#dispatched ??= new Future());
    this.#closed = true;
    this.resize(0);
    while (this.#waiting.length > 0 || this.#threads.length > 0) yield* (this.#dispatched ??= new Future());
    // Only the event loop can see a thread end.
    if (!this.#scheduler.synchronous) for (const stopped of [...this.#stopping]) yield* awaited(stopped);
  }

  /** The pool's counters now. */
  stats(): WorkerPoolStats {
    const { length: threads } = this.#threads;
    return { threads, waiting: this.#waiting.length, ...this.#counts, startFailure: this.#startFailure };
  }

  #submit(computation: Computation, input: Uint8Array, output?: Uint8Array): Future<ComputationResult> {
    const cost = Math.ceil(estimateCost(computation, input.length));
    const item: PoolItem = { computation, input, output, cost, deaths: 0, result: new Future() };
    if (cost <= ITEM_COST && this.#sliceCost < SLICE_COST) this.#runInline(item);
    else {
      this.#enqueue(item);
      this.#dispatchSoon();
    }
    return item.result;
  }

  /** For a blocking call: makes one result come without the event loop. Tells whether any was due. */
  #force(): boolean {
    if (this.#threads.some((thread) => thread.poll())) return true;
    const busy = this.#threads.find((thread) => thread.batchCount > 0);
    if (busy) busy.forceOldest();
    else if (this.#waiting.length === 0) return false;
    else {
      this.#missedCost += this.#waiting.peek()!.cost;
      this.#runInline(this.#dequeue());
      this.#dispatch();
    }
    return true;
  }

  #enqueue(item: PoolItem): void {
    this.#waiting.push(item);
    this.#waitingCost += item.cost;
  }

  #dequeue(): PoolItem {
    const item = this.#waiting.shift()!;
    this.#waitingCost -= item.cost;
    return item;
  }

  /** Not at once, so that computations submitted together travel together. */
  #dispatchSoon(): void {
    if (this.#dispatchIsDue) return;
    this.#dispatchIsDue = true;
    this.#scheduler.soon(() => {
      this.#dispatchIsDue = false;
      this.#dispatch();
    });
  }

  #dispatch(): void {
    this.#growForWaitingWork();
    while (this.#waiting.length > 0) {
      const ready = this.#threads.filter((thread, i) => thread.isReady && i < this.#size);
      const inline = this.#isBetterInline(ready);
      if (!inline && this.#sendBatch(ready)) continue;
      if (!(inline || this.#readerWaits) || !this.#runNextInline()) break;
    }
    for (const thread of this.#threads.slice(this.#size))
      if (thread.batchCount === 0) this.#remove(thread, this.#closed);
    const dispatched = this.#dispatched;
    this.#dispatched = undefined;
    dispatched?.resolve();
  }

  /** Then this thread has little else to do, so it decodes what the workers have no room for. */
  get #readerWaits(): boolean {
    return this.#waiting.peek()?.computation.kind === 'decompress';
  }

  #growForWaitingWork(): void {
    if (this.#waitingCost < TRIP_COST) return;
    // A worker that shared a core with this thread would only add its start and its compiling.
    const most = this.#readerWaits ? Math.min(this.#size, this.#cores - 1) : this.#size;
    if (this.#threads.length >= most) return;
    if (this.#threads.length === 0 && this.#waitingCost + this.#missedCost < START_COST) return;
    const busy = this.#threads.filter((thread) => thread.batchCount > 0).length;
    this.#startThreads(
      Math.min(most, busy + Math.min(this.#waiting.length, Math.ceil(this.#waitingCost / WORKER_COST))),
    );
  }

  #startThreads(count: number): void {
    try {
      while (this.#threads.length < count && this.#startFailure === undefined) {
        this.#threads.push(obtainThread(this.#start, this.#events));
      }
    } catch (cause) {
      this.#noteStartFailure(cause);
    }
  }

  #noteStartFailure(cause: unknown): void {
    // Node adds the stack of requiring modules to its message.
    this.#startFailure = reasonOf(cause).split('\n')[0];
    this.listener?.startFailed(this.#startFailure);
  }

  #noteDeath(cause: unknown): void {
    this.#counts.deaths++;
    this.listener?.workerDied(cause);
  }

  #isBetterInline(ready: PoolThread[]): boolean {
    if (ready.length > 0) return this.#waitingCost < TRIP_COST;
    return this.#size === 0 || this.#threads.length === 0 || this.#waitingCost < START_COST;
  }

  /** Runs the next computation inline, unless the event loop is due a turn. */
  #runNextInline(): boolean {
    if (this.#sliceCost >= SLICE_COST) {
      if (!this.#yielding) this.#yield();
      return false;
    }
    if (this.#waitingCost >= TRIP_COST) this.#missedCost += this.#waiting.peek()!.cost;
    this.#runInline(this.#dequeue());
    return true;
  }

  #yield(): void {
    this.#yielding = true;
    this.#scheduler.nextTurn().onEnd(() => {
      this.#yielding = false;
      this.#sliceCost = 0;
      this.#dispatchSoon();
    });
  }

  #runInline(item: PoolItem): void {
    this.#sliceCost += item.cost;
    this.#counts.inline++;
    computeHere(item);
  }

  /** Sends the least busy worker its share of what waits, unless every worker is full. */
  #sendBatch(ready: PoolThread[]): boolean {
    const [thread] = ready.filter((each) => each.batchCount < BATCHES_FOR_EACH_THREAD).sort((a, b) => a.load - b.load);
    if (!thread) return false;
    const share = Math.min(BATCH_COST, Math.max(TRIP_COST, this.#waitingCost / ready.length));
    const batch = [this.#dequeue()];
    let { cost } = batch[0];
    let bytes = arenaSpace(batch[0]);
    // A computation that may have killed a worker travels alone, so that it takes no other with it.
    for (let next; batch[0].deaths === 0 && (next = this.#waiting.peek()); batch.push(this.#dequeue())) {
      bytes += arenaSpace(next);
      if (cost >= share || bytes > ARENA_SIZE || next.deaths > 0) break;
      cost += next.cost;
    }
    this.#counts.batches++;
    thread.send(batch);
    return true;
  }

  readonly #events: ThreadEvents = {
    progressed: (finished) => {
      this.#counts.threaded += finished;
      this.#dispatch();
    },
    idled: (thread) => {
      this.#missedCost = 0;
      this.#remove(thread);
    },
    died: (thread, batches, cause) => {
      this.#remove(thread);
      if (thread.isReady) this.#noteDeath(cause);
      else this.#noteStartFailure(cause);
      for (const item of batches[0] ?? []) item.deaths++;
      for (const item of batches.flat()) this.#retry(item, cause);
      this.#dispatchSoon();
    },
  };

  #retry(item: PoolItem, cause: unknown): void {
    if (item.deaths < MOST_DEATHS) return this.#enqueue(item);
    const reason = `${MOST_DEATHS} workers died on one ${item.computation.kind} computation (${reasonOf(cause)})`;
    item.result.reject(new BtrfsError('EIO', `${reason}: threadPool 0 runs without workers`, { cause }));
  }

  #remove(thread: PoolThread, isSpare = false): void {
    this.#threads.splice(this.#threads.indexOf(thread), 1);
    if (isSpare && keepSpare(thread, this.#start)) return;
    const stopped = thread.stop();
    this.#stopping.add(stopped);
    whenSettled(stopped, () => this.#stopping.delete(stopped));
  }
}
