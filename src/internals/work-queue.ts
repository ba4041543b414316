import { Fifo } from '../task/fifo.js';
import { awaited } from '../task/future.js';
import { Scheduler } from '../task/scheduler.js';
import {
  checkLimit,
  TaskQueue,
  type ThreadBudget,
  type WorkQueueOptions,
  type WorkQueueStats,
} from '../task/task-queue.js';

/** Starts items in the order of their submission, a limited number at a time. A failure fails only its item. @public */
export class WorkQueue {
  /** Names the queue in errors and statistics. */
  readonly name: string;
  /** Among queues that share threads, a higher one starts its items first. */
  readonly priority: number;
  readonly #queue: TaskQueue;
  readonly #capacity: number;
  readonly #producers = new Fifo<() => void>();
  readonly #drainers: (() => void)[] = [];
  #admitting = false;

  constructor(options: WorkQueueOptions, budget?: ThreadBudget) {
    this.name = options.name;
    this.#capacity = checkLimit(`the capacity of queue '${this.name}'`, options.capacity ?? Infinity);
    this.#queue = new TaskQueue(new Scheduler(), options, budget);
    this.priority = this.#queue.priority;
    this.#queue.onSettled = () => {
      this.#admitSoon();
      if (this.depth === 0) for (const resolve of this.#drainers.splice(0)) resolve();
    };
  }

  /** The most items that run at once. Lowering it lets running items finish. */
  get limit(): number {
    return this.#queue.limit;
  }

  set limit(limit: number) {
    this.#queue.limit = limit;
  }

  /** Items submitted and not yet settled. */
  get depth(): number {
    return this.#queue.depth;
  }

  /** Runs `work` when its turn comes, which may be before this returns. */
  submit<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return this.#queue.submit(() => awaited(work())).toPromise();
  }

  /**
   * Runs `work` beside other items, then `complete` on its result: one at a time, in the order of submission, and
   * outside the limit. If `work` fails or is cancelled, the item rejects in its turn without `complete`.
   */
  submitOrdered<T, R>(work: () => T | PromiseLike<T>, complete: (value: T) => R | PromiseLike<R>): Promise<R> {
    const item = this.#queue.submitOrdered(
      () => awaited(work()),
      (value) => awaited(complete(value)),
    );
    return item.toPromise();
  }

  /** Back pressure: resolves when there is room for one more item. Submit it with no other `await` in between. */
  ready(): Promise<void> {
    return new Promise((resolve) => {
      this.#producers.push(resolve);
      this.#admitSoon();
    });
  }

  /** Resolves once the queue is empty, whatever became of its items. */
  drain(): Promise<void> {
    return this.depth === 0 ? Promise.resolve() : new Promise((resolve) => this.#drainers.push(resolve));
  }

  /** Rejects every item that has not started with an `AbortError`. Running items go on, and the queue stays usable. */
  cancel(reason?: unknown): void {
    this.#queue.cancel(reason);
  }

  /** The queue's counters now. */
  stats(): WorkQueueStats {
    return this.#queue.stats();
  }

  #admitSoon(): void {
    if (this.#admitting || this.#producers.length === 0 || this.depth >= this.#capacity) return;
    this.#admitting = true;
    void this.#admit();
  }

  /** One producer in each microtask, so that each has submitted before the room is counted again. */
  async #admit(): Promise<void> {
    for (await undefined; this.#producers.length > 0 && this.depth < this.#capacity; await undefined) {
      this.#producers.shift()?.();
    }
    this.#admitting = false;
  }
}
