import type { FileState } from '../../files/state.js';
import { InFlight } from '../../task/locks.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { ExclusiveJobs } from '../exclusive-jobs.js';

/** What the scrubs and device replacements of a mount share. */
export class Sweeps {
  /** A scrub and a replacement exclude each other. */
  readonly jobs = new ExclusiveJobs();
  /** The writes of either, which take no lock. A read-only remount waits for them. */
  readonly writes = new InFlight();

  constructor(private readonly transactions: Transactions<FileState>) {}

  /** Runs a write of a sweep and gives its result, or nothing if the mount has become read-only. */
  *ifWritable<R>(write: () => Task<R>): Task<R | undefined> {
    if (!this.writable) return undefined;
    this.writes.enter();
    try {
      return yield* write();
    } finally {
      this.writes.leave();
    }
  }

  /** A user transaction that is being rolled back has no live trees for a moment. */
  get writable(): boolean {
    const { isWritable, openTransaction, abortCause } = this.transactions;
    return abortCause === undefined && (isWritable || openTransaction !== undefined);
  }
}
