import { WorkQueueSet } from './work-queue-set.js';
import { WorkerPool } from './worker-pool.js';

/** A worker must have its next items at hand while the main thread is busy. */
const ITEMS_FOR_EACH_THREAD = 32;

/** The worker pool of one mount, and the queues that its background work goes through. */
export class Workforce {
  readonly pool: WorkerPool;
  readonly queues = new WorkQueueSet(ITEMS_FOR_EACH_THREAD);
  /** Ordered: batches of dirty data are encoded side by side, and get their space in turn. */
  readonly delayedAllocation = this.queues.add({ name: 'delayed-allocation', limit: 8, usesThreads: false });
  /** A reader waits for this, so it goes before the work of writers. */
  readonly readCompletion = this.queues.add({ name: 'read-completion', priority: 2 });
  readonly checksums = this.queues.add({ name: 'checksums', priority: 1 });
  readonly compression = this.queues.add({ name: 'compression' });
  /** One submitter for each device. */
  readonly submission = this.queues.add({ name: 'submission', limit: 1, usesThreads: false });
  readonly caching = this.queues.add({ name: 'block-group-caching', limit: 2, usesThreads: false });
  readonly cleaner = this.queues.add({ name: 'cleaner', limit: 1, usesThreads: false });
  readonly reclaim = this.queues.add({ name: 'reclaim', limit: 1, usesThreads: false });
  readonly autodefrag = this.queues.add({ name: 'autodefrag', limit: 1, usesThreads: false });

  constructor(threads: number | 'auto') {
    this.pool = new WorkerPool(threads);
    this.resize(threads);
  }

  /** Changes the number of worker threads. No item is lost or reordered. */
  resize(threads: number | 'auto'): void {
    this.pool.resize(threads);
    this.queues.threads = Math.max(1, this.pool.size) * ITEMS_FOR_EACH_THREAD;
  }
}
