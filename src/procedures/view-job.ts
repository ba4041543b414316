import { throwIfAborted } from '../base/errors.js';
import type { Job } from '../base/job.js';
import type { FileState } from '../files/state.js';
import type { Transactions } from '../transaction/transactions.js';

/** A long count over one commit. It takes no lock, so writers go on beside it. */
export class ViewJob {
  private constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly job: Job,
  ) {}

  /** Commits what waits, and runs `work` on that state. */
  static async run<T>(
    transactions: Transactions<FileState>,
    job: Job,
    work: (state: FileState, progress: ViewJob) => Promise<T>,
  ): Promise<T> {
    throwIfAborted(job.signal);
    if (transactions.live) await transactions.sync(job.signal);
    return transactions.withView((state) => work(state, new ViewJob(transactions, job)));
  }

  /** Lets other work run, and fails if the job was cancelled or the volume unmounted. */
  pause(): Promise<void> | undefined {
    throwIfAborted(this.job.signal);
    this.transactions.requireMounted();
    return this.transactions.pacer.pace();
  }

  report(done: number, total: number): Promise<void> | undefined {
    this.job.onProgress?.({ done, total: Math.max(done, total) });
    return this.pause();
  }
}
