import { throwIfAborted } from '../base/errors.js';
import type { Job } from '../base/job.js';
import type { FileState } from '../files/state.js';
import { reportProgress } from '../task/progress.js';
import { pace } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Transactions } from '../transaction/transactions.js';

/** A long count over one commit. It takes no lock, so writers go on beside it. */
export class ViewJob {
  private constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly job: Job,
  ) {}

  /** Commits what waits, and runs `work` on that state. */
  static *run<T>(
    transactions: Transactions<FileState>,
    job: Job,
    work: (state: FileState, progress: ViewJob) => Task<T>,
  ): Task<T> {
    throwIfAborted(job.signal);
    if (transactions.isWritable) yield* transactions.sync(job.signal);
    return yield* transactions.withView((state) => work(state, new ViewJob(transactions, job)));
  }

  /** Lets other work run, and fails if the job was cancelled or the volume unmounted. */
  *pause(): Task<void> {
    throwIfAborted(this.job.signal);
    this.transactions.requireMounted();
    yield* pace();
  }

  *report(done: number, total: number): Task<void> {
    yield* reportProgress(this.job, done, Math.max(done, total));
    yield* this.pause();
  }
}
