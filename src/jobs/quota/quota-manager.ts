import type { Job } from '../../base/job.js';
import type { FileState, Writer } from '../../files/state.js';
import { ReadWriteLock } from '../../task/locks.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import { DONE, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';

/** The code that changes and counts quota groups. */
export const quotaCode = new OnDemand(() => import('./index.js'));

/** Changes the quota groups, with one of the functions in `code`. */
export type GroupChange = (writer: Writer, code: Loaded<typeof quotaCode>) => Task<void>;

/** Runs the quota changes and rescans of a mount in turn, since a rescan counts on the groups staying as they are. */
export class QuotaManager {
  private readonly lock = new ReadWriteLock();

  constructor(private readonly transactions: Transactions<FileState>) {}

  /** Makes a change and commits. With a `job`, it ends with a rescan if the numbers need one. */
  change(work: GroupChange, job?: Job): Task<void> {
    return this.inTurn(() => this.changeAndRescan(work, job), job?.signal);
  }

  rescan(job: Job): Task<void> {
    return this.inTurn(() => this.rescanNow(job), job.signal);
  }

  rescanIfInconsistent(): Task<void> {
    const isInconsistent = (): boolean => this.transactions.uncommitted?.running.quotas?.groups.consistent === false;
    return this.inTurn(() => (isInconsistent() ? this.rescanNow({}) : DONE), undefined);
  }

  private *inTurn(work: () => Task<void>, signal: AbortSignal | undefined): Task<void> {
    yield* this.lock.lock(signal);
    try {
      yield* work();
    } finally {
      this.lock.unlock();
    }
  }

  private *changeAndRescan(work: GroupChange, job: Job | undefined): Task<void> {
    const code = yield* quotaCode;
    const consistent = yield* this.transactions.write((writer) => commitAfter(writer, work(writer, code)), job);
    if (job && !consistent) yield* this.rescanNow(job);
  }

  private *rescanNow(job: Job): Task<void> {
    yield* (yield* quotaCode).rescanQuotas(this.transactions, job);
  }
}

/** Tells whether the numbers are still consistent. */
function* commitAfter(writer: Writer, change: Task<void>): Task<boolean> {
  yield* change;
  yield* writer.commit();
  return writer.running.quotas?.groups.consistent ?? true;
}
