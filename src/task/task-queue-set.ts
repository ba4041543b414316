import type { Scheduler } from './scheduler.js';
import { checkLimit, TaskQueue, type ThreadBudget, type WorkQueueOptions, type WorkQueueStats } from './task-queue.js';

/** Hands each free thread to the highest priority that waits, and to equals in turn. */
class PriorityBudget implements ThreadBudget {
  threads = 1;
  #taken = 0;
  /** At most one entry for each queue, the highest priority first. */
  readonly #line: { priority: number; retry(): void }[] = [];

  acquire(priority: number, retry: () => void): boolean {
    if (this.#taken < this.threads) {
      this.#taken++;
      return true;
    }
    const place = this.#line.findLastIndex((waiter) => waiter.priority >= priority) + 1;
    this.#line.splice(place, 0, { priority, retry });
    return false;
  }

  release(): void {
    this.#taken--;
    this.handOut();
  }

  handOut(): void {
    while (this.#taken < this.threads && this.#line.length > 0) this.#line.shift()!.retry();
  }
}

/** Queues that together run no more items than there are threads, each within its own limit too. */
export class TaskQueueSet {
  readonly #budget = new PriorityBudget();
  readonly #queues: TaskQueue[] = [];

  constructor(
    private readonly scheduler: Scheduler,
    threads: number,
  ) {
    this.threads = threads;
  }

  /** The most items that run at once in all the queues. Lowering it lets running items finish. */
  get threads(): number {
    return this.#budget.threads;
  }

  set threads(threads: number) {
    this.#budget.threads = checkLimit('the number of threads', threads);
    this.#budget.handOut();
  }

  /**
   * Adds a queue. One whose items wait for a device or for another queue of the set must have `usesThreads: false`:
   * they could otherwise hold every thread while the items that they wait for get none.
   */
  add(options: WorkQueueOptions & { usesThreads?: boolean }): TaskQueue {
    const queue = new TaskQueue(this.scheduler, options, options.usesThreads === false ? undefined : this.#budget);
    this.#queues.push(queue);
    return queue;
  }

  /** The counters of every queue. */
  stats(): WorkQueueStats[] {
    return this.#queues.map((queue) => queue.stats());
  }
}
