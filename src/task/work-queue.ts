import { AbortError, BtrfsError } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import { Fifo } from './fifo.js';

/** How a {@link WorkQueue} starts out. @beta */
export interface WorkQueueOptions {
  /** Names the queue in errors and statistics. */
  name: string;
  /** The most items that run at once. No limit by default. */
  limit?: number;
  /** The depth at which {@link WorkQueue.ready} makes producers wait. No limit by default. */
  capacity?: number;
  /** Among queues that share threads, a higher one starts its items first. 0 by default. */
  priority?: number;
  /** The clock for busy time, in milliseconds. */
  now?: () => number;
}

/** A {@link WorkQueue} at one moment. @beta */
export interface WorkQueueStats {
  /** The queue's name. */
  name: string;
  /** Items submitted and not yet settled. */
  depth: number;
  /** Items whose work is running. */
  active: number;
  /** Items settled so far, failed and cancelled ones included. */
  settled: number;
  /** Milliseconds during which at least one item was running. */
  busyTime: number;
}

/** The threads that a queue shares with others. @beta */
export interface ThreadBudget {
  /** Takes a thread if one is free. If not, `retry` is called when one is free and it is this priority's turn. */
  acquire(priority: number, retry: () => void): boolean;
  /** Gives a thread back. */
  release(): void;
}

interface Item {
  work(): unknown;
  complete?(value: unknown): unknown;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  state: 'pending' | 'succeeded' | 'failed';
  outcome: unknown;
}

/** Refuses a count that is not a positive whole number or `Infinity`. */
export function checkLimit(what: string, value: number): number {
  if (value === Infinity || (Number.isInteger(value) && value >= 1)) return value;
  throw new BtrfsError('EINVAL', `${what} must be a whole number of at least 1, not ${value}`);
}

/** Calls `work`, and turns whatever it does into a promise. */
function attempt(work: () => unknown): Promise<unknown> {
  try {
    return Promise.resolve(work());
  } catch (error) {
    return Promise.reject(error);
  }
}

/** Starts items in the order of their submission, a limited number at a time. A failure fails only its item. @beta */
export class WorkQueue {
  /** Names the queue in errors and statistics. */
  readonly name: string;
  /** Among queues that share threads, a higher one starts its items first. */
  readonly priority: number;
  readonly #capacity: number;
  readonly #now: () => number;
  readonly #budget: ThreadBudget | undefined;
  readonly #waiting = new Fifo<Item>();
  readonly #ordered = new Fifo<Item>();
  readonly #producers = new Fifo<() => void>();
  #drainers: (() => void)[] = [];
  #limit = Infinity;
  #depth = 0;
  #active = 0;
  #settled = 0;
  #busyTime = 0;
  #busySince = 0;
  #starting = false;
  #completing = false;
  #admitting = false;
  #awaitingThread = false;

  constructor(options: WorkQueueOptions, budget?: ThreadBudget) {
    this.name = options.name;
    this.priority = options.priority ?? 0;
    this.#capacity = checkLimit(`the capacity of queue '${this.name}'`, options.capacity ?? Infinity);
    this.#now = options.now ?? (() => host.now());
    this.#budget = budget;
    this.limit = options.limit ?? Infinity;
  }

  /** The most items that run at once. Lowering it lets running items finish. */
  get limit(): number {
    return this.#limit;
  }

  set limit(limit: number) {
    this.#limit = checkLimit(`the limit of queue '${this.name}'`, limit);
    this.#startWaiting();
  }

  /** Items submitted and not yet settled. */
  get depth(): number {
    return this.#depth;
  }

  /** Runs `work` when its turn comes, which may be before this returns. */
  submit<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return this.#add(work, undefined) as Promise<T>;
  }

  /**
   * Runs `work` beside other items, then `complete` on its result: one at a time, in the order of submission, and
   * outside the limit. If `work` fails or is cancelled, the item rejects in its turn without `complete`.
   */
  submitOrdered<T, R>(work: () => T | PromiseLike<T>, complete: (value: T) => R | PromiseLike<R>): Promise<R> {
    return this.#add(work, complete as Item['complete']) as Promise<R>;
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
    return this.#depth === 0 ? Promise.resolve() : new Promise((resolve) => this.#drainers.push(resolve));
  }

  /** Rejects every item that has not started with an `AbortError`. Running items go on, and the queue stays usable. */
  cancel(reason?: unknown): void {
    const error = new AbortError(reason);
    for (let item; (item = this.#waiting.shift());) this.#conclude(item, 'failed', error);
  }

  /** The queue's counters now. */
  stats(): WorkQueueStats {
    const busyTime = this.#busyTime + (this.#active > 0 ? this.#now() - this.#busySince : 0);
    return { name: this.name, depth: this.#depth, active: this.#active, settled: this.#settled, busyTime };
  }

  #add(work: Item['work'], complete: Item['complete']): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const item: Item = { work, complete, resolve, reject, state: 'pending', outcome: undefined };
      this.#depth++;
      if (complete) this.#ordered.push(item);
      this.#waiting.push(item);
      this.#startWaiting();
    });
  }

  #startWaiting(): void {
    // Work that submits more work must not deepen the stack.
    if (this.#starting) return;
    this.#starting = true;
    while (this.#waiting.length > 0 && this.#active < this.#limit && this.#takeThread()) {
      this.#start(this.#waiting.shift()!);
    }
    this.#starting = false;
  }

  #takeThread(): boolean {
    if (!this.#budget) return true;
    if (!this.#awaitingThread) this.#awaitingThread = !this.#budget.acquire(this.priority, this.#retry);
    return !this.#awaitingThread;
  }

  readonly #retry = (): void => {
    this.#awaitingThread = false;
    this.#startWaiting();
  };

  #start(item: Item): void {
    if (this.#active++ === 0) this.#busySince = this.#now();
    attempt(item.work).then(
      (value) => this.#finish(item, 'succeeded', value),
      (error) => this.#finish(item, 'failed', error),
    );
  }

  #finish(item: Item, state: Item['state'], outcome: unknown): void {
    if (--this.#active === 0) this.#busyTime += this.#now() - this.#busySince;
    // Line up for the next thread before this one is handed out, or a lower priority would get it.
    this.#startWaiting();
    this.#budget?.release();
    this.#conclude(item, state, outcome);
  }

  #conclude(item: Item, state: Item['state'], outcome: unknown): void {
    item.state = state;
    item.outcome = outcome;
    if (!item.complete) this.#settle(item);
    else if (!this.#completing) void this.#completeInOrder();
  }

  async #completeInOrder(): Promise<void> {
    this.#completing = true;
    for (let item; (item = this.#ordered.peek()) && item.state !== 'pending'; this.#ordered.shift()) {
      try {
        if (item.state === 'succeeded') item.outcome = await item.complete!(item.outcome);
      } catch (error) {
        item.state = 'failed';
        item.outcome = error;
      }
      this.#settle(item);
    }
    this.#completing = false;
  }

  #settle(item: Item): void {
    if (item.state === 'succeeded') item.resolve(item.outcome);
    else item.reject(item.outcome);
    this.#settled++;
    this.#depth--;
    this.#admitSoon();
    if (this.#depth > 0 || this.#drainers.length === 0) return;
    for (const resolve of this.#drainers) resolve();
    this.#drainers = [];
  }

  #admitSoon(): void {
    if (this.#admitting || this.#producers.length === 0 || this.#depth >= this.#capacity) return;
    this.#admitting = true;
    void this.#admit();
  }

  /** One producer in each microtask, so that each has submitted before the room is counted again. */
  async #admit(): Promise<void> {
    for (await undefined; this.#producers.length > 0 && this.#depth < this.#capacity; await undefined) {
      this.#producers.shift()!();
    }
    this.#admitting = false;
  }
}
