import { AbortError, BtrfsError, ignore } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import { Fifo } from './fifo.js';
import { Future } from './future.js';
import type { Meter } from './meter.js';
import { type Scheduler, currentFiber } from './scheduler.js';
import type { Task } from './task.js';

/** How a {@link WorkQueue} starts out. @public */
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

/** A {@link WorkQueue} at one moment. @public */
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

/** The threads that a queue shares with others. @public */
export interface ThreadBudget {
  /** Takes a thread if one is free. If not, `retry` is called when one is free and it is this priority's turn. */
  acquire(priority: number, retry: () => void): boolean;
  /** Gives a thread back. */
  release(): void;
}

interface Item {
  work(): Task<unknown>;
  complete: ((value: unknown) => Task<unknown>) | undefined;
  /** That of whoever submitted it, since it is started by whichever item ends. */
  readonly meter: Meter | undefined;
  /** Of `work` alone. */
  readonly worked: Future<unknown>;
  readonly result: Future<unknown>;
}

/** Refuses a count that is not a positive whole number or `Infinity`. */
export function checkLimit(what: string, value: number): number {
  if (value === Infinity || (Number.isInteger(value) && value >= 1)) return value;
  throw new BtrfsError('EINVAL', `${what} must be a whole number of at least 1, not ${value}`);
}

function* perform({ work, meter }: Item): Task<unknown> {
  currentFiber().meter = meter;
  return yield* work();
}

/** Starts tasks in the order of their submission, a limited number at a time. A failure fails only its item. */
export class TaskQueue {
  readonly name: string;
  readonly priority: number;
  /** Called after each item has ended. */
  onSettled: (() => void) | undefined = undefined;
  private readonly now: () => number;
  private readonly waiting = new Fifo<Item>();
  private readonly ordered = new Fifo<Item>();
  private mostActive = Infinity;
  private unsettled = 0;
  private active = 0;
  private settled = 0;
  private busyTime = 0;
  private busySince = 0;
  private starting = false;
  private completing = false;
  private awaitingThread = false;

  constructor(
    private readonly scheduler: Scheduler,
    options: WorkQueueOptions,
    private readonly budget?: ThreadBudget,
  ) {
    this.name = options.name;
    this.priority = options.priority ?? 0;
    this.now = options.now ?? (() => host.now());
    this.limit = options.limit ?? Infinity;
  }

  /** The most items that run at once. Lowering it lets running items finish. */
  get limit(): number {
    return this.mostActive;
  }

  set limit(limit: number) {
    this.mostActive = checkLimit(`the limit of queue '${this.name}'`, limit);
    this.startWaiting();
  }

  /** Items submitted and not yet settled. */
  get depth(): number {
    return this.unsettled;
  }

  /** Runs `work` when its turn comes, which may be before this returns. */
  submit<T>(work: () => Task<T>): Future<T> {
    return this.add(work, undefined) as Future<T>;
  }

  /**
   * Runs `work` beside other items, then `complete` on its result: one at a time, in the order of submission, and
   * outside the limit. If `work` fails or is cancelled, the item fails in its turn without `complete`.
   */
  submitOrdered<T, R>(work: () => Task<T>, complete: (value: T) => Task<R>): Future<R> {
    return this.add(work, complete as Item['complete']) as Future<R>;
  }

  /** Fails every item that has not started with an `AbortError`. Running items go on, and the queue stays usable. */
  cancel(reason?: unknown): void {
    const error = new AbortError(reason);
    for (let item; (item = this.waiting.shift());) {
      item.worked.reject(error);
      this.conclude(item);
    }
  }

  /** The queue's counters now. */
  stats(): WorkQueueStats {
    const busyTime = this.busyTime + (this.active > 0 ? this.now() - this.busySince : 0);
    return { name: this.name, depth: this.unsettled, active: this.active, settled: this.settled, busyTime };
  }

  private add(work: Item['work'], complete: Item['complete']): Future<unknown> {
    const item = { work, complete, meter: this.scheduler.meterOfCaller, worked: new Future(), result: new Future() };
    this.unsettled++;
    if (complete) this.ordered.push(item);
    this.waiting.push(item);
    this.startWaiting();
    return item.result;
  }

  private startWaiting(): void {
    // Work that submits more work must not deepen the stack.
    if (this.starting) return;
    this.starting = true;
    while (this.waiting.length > 0 && this.active < this.mostActive && this.takeThread()) {
      this.start(this.waiting.shift() as Item);
    }
    this.starting = false;
  }

  private takeThread(): boolean {
    if (!this.budget) return true;
    if (!this.awaitingThread) this.awaitingThread = !this.budget.acquire(this.priority, this.retry);
    return !this.awaitingThread;
  }

  private readonly retry = (): void => {
    this.awaitingThread = false;
    this.startWaiting();
  };

  private start(item: Item): void {
    if (this.active++ === 0) this.busySince = this.now();
    const running = this.scheduler.spawn(perform(item));
    running.onEnd(() => {
      if (--this.active === 0) this.busyTime += this.now() - this.busySince;
      item.worked.follow(running);
      // Line up for the next thread before this one is handed out, or a lower priority would get it.
      this.startWaiting();
      this.budget?.release();
      this.conclude(item);
    });
  }

  private conclude(item: Item): void {
    if (!item.complete) this.settle(item, item.worked);
    else if (!this.completing) this.scheduler.background(this.completeInOrder(), ignore);
  }

  private *completeInOrder(): Task<void> {
    this.completing = true;
    for (let item; (item = this.ordered.peek()) && !item.worked.pending; this.ordered.shift()) {
      const completion = this.scheduler.spawn(this.completeItem(item));
      if (completion.pending) yield completion;
      this.settle(item, completion);
    }
    this.completing = false;
  }

  private *completeItem({ complete, worked, meter }: Item): Task<unknown> {
    currentFiber().meter = meter;
    return complete && (yield* complete(worked.value));
  }

  private settle(item: Item, outcome: Future<unknown>): void {
    this.settled++;
    this.unsettled--;
    item.result.follow(outcome);
    this.onSettled?.();
  }
}
