import { BtrfsError } from '../base/errors.js';
import type { FileState } from '../files/state.js';
import type { Mount } from '../mount/mount.js';
import { allEnded } from '../task/concurrency.js';
import type { Scheduler } from '../task/scheduler.js';
import { type Task, withCleanUp } from '../task/task.js';
import type { UserTransaction } from '../transaction/user-transaction.js';
import type { Context } from './context.js';
import { Files } from './files.js';

/** Changes that become durable together, or not at all. @public */
export class Transaction extends Files {
  readonly #transaction: UserTransaction<FileState>;
  readonly #opened: NonNullable<Context['opened']>;
  readonly #scheduler: Scheduler;
  #ending = false;

  /** @internal */
  constructor(mount: Mount, transaction: UserTransaction<FileState>) {
    const opened: Context['opened'] = new Set();
    super({ mount, access: transaction, opened });
    this.#scheduler = mount.scheduler;
    this.#opened = opened;
    this.#transaction = transaction;
  }

  /** `commit` or `rollback` as a task, for a blocking call to drive. @internal */
  static end(transaction: Transaction, how: 'commit' | 'rollback'): Task<void> {
    return transaction.#end(() => transaction.#transaction[how]());
  }

  /** Makes every change durable, and closes the files that were opened through it. */
  commit(): Promise<void> {
    return this.#scheduler.run(Transaction.end(this, 'commit'));
  }

  /** Undoes every change, and closes the files that were opened through it. */
  rollback(): Promise<void> {
    return this.#scheduler.run(Transaction.end(this, 'rollback'));
  }

  /** Rolls back, unless the transaction has ended. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#ending) await this.rollback();
  }

  /** Calls that wait their turn on an open file, and what its streams hold, were in time, so they finish first. */
  *#end(finish: () => Task<void>): Task<void> {
    if (this.#ending) throw new BtrfsError('EBADF', 'the transaction has finished');
    this.#ending = true;
    const closeFiles = (): Task<unknown> => allEnded([...this.#opened].map((file) => file.close(true)));
    yield* closeFiles();
    yield* withCleanUp(finish(), closeFiles);
  }
}
