import { WorkQueueSet } from '../task/work-queue-set.js';
import { WorkerPool } from '../task/pool/worker-pool.js';

/** A worker must have its next items at hand while the main thread is busy. */
const ITEMS_FOR_EACH_THREAD = 32;

/** The worker pool of one mount, and the queues that its background work goes through. */
export class MountQueues {
  readonly pool: WorkerPool;
  readonly all = new WorkQueueSet(ITEMS_FOR_EACH_THREAD);
  /** Ordered: batches of dirty data are encoded side by side, and get their space in turn. */
  readonly delayedAllocation = this.all.add({ name: 'delayed-allocation', limit: 8, usesThreads: false });
  /** A reader waits for this, so it goes before the work of writers. */
  readonly readCompletion = this.all.add({ name: 'read-completion', priority: 2 });
  readonly checksums = this.all.add({ name: 'checksums', priority: 1 });
  readonly compression = this.all.add({ name: 'compression' });
  /** One submitter for each device. */
  readonly submission = this.all.add({ name: 'submission', limit: 1, usesThreads: false });
  readonly caching = this.all.add({ name: 'block-group-caching', limit: 2, usesThreads: false });
  readonly cleaner = this.all.add({ name: 'cleaner', limit: 1, usesThreads: false });
  readonly reclaim = this.all.add({ name: 'reclaim', limit: 1, usesThreads: false });
  readonly autodefrag = this.all.add({ name: 'autodefrag', limit: 1, usesThreads: false });

  constructor(threads: number | 'auto') {
    this.pool = new WorkerPool(threads);
    this.resize(threads);
  }

  /** Changes the number of worker threads. No item is lost or reordered. */
  resize(threads: number | 'auto'): void {
    this.pool.resize(threads);
    this.all.threads = Math.max(1, this.pool.size) * ITEMS_FOR_EACH_THREAD;
  }
}
