import type { Scheduler } from '../task/scheduler.js';
import { TaskQueueSet } from '../task/task-queue-set.js';
import type { TaskQueue } from '../task/task-queue.js';
import { WorkerPool } from '../task/pool/worker-pool.js';

/** A worker must have its next items at hand while the main thread is busy. */
const ITEMS_FOR_EACH_THREAD = 32;

/** The worker pool of one mount, and the queues that its background work goes through. */
export class MountQueues {
  readonly pool: WorkerPool;
  readonly all: TaskQueueSet;
  /** Ordered: batches of dirty data are encoded side by side, and get their space in turn. */
  readonly delayedAllocation: TaskQueue;
  /** A reader waits for this, so it goes before the work of writers. */
  readonly readCompletion: TaskQueue;
  readonly checksums: TaskQueue;
  readonly compression: TaskQueue;
  /** One submitter for each device. */
  readonly submission: TaskQueue;
  readonly caching: TaskQueue;
  readonly cleaner: TaskQueue;
  readonly reclaim: TaskQueue;
  readonly autodefrag: TaskQueue;

  constructor(scheduler: Scheduler, threads: number | 'auto') {
    const all = (this.all = new TaskQueueSet(scheduler, ITEMS_FOR_EACH_THREAD));
    this.delayedAllocation = all.add({ name: 'delayed-allocation', limit: 8, usesThreads: false });
    this.readCompletion = all.add({ name: 'read-completion', priority: 2 });
    this.checksums = all.add({ name: 'checksums', priority: 1 });
    this.compression = all.add({ name: 'compression' });
    this.submission = all.add({ name: 'submission', limit: 1, usesThreads: false });
    this.caching = all.add({ name: 'block-group-caching', limit: 2, usesThreads: false });
    this.cleaner = all.add({ name: 'cleaner', limit: 1, usesThreads: false });
    this.reclaim = all.add({ name: 'reclaim', limit: 1, usesThreads: false });
    this.autodefrag = all.add({ name: 'autodefrag', limit: 1, usesThreads: false });
    this.pool = new WorkerPool(scheduler, threads);
    this.resize(threads);
  }

  /** Changes the number of worker threads. No item is lost or reordered. */
  resize(threads: number | 'auto'): void {
    this.pool.resize(threads);
    this.all.threads = Math.max(1, this.pool.size) * ITEMS_FOR_EACH_THREAD;
  }
}
