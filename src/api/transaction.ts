import type { FileState } from '../files/state.js';
import type { Mount } from '../jobs/mount/mount.js';
import type { UserTransaction } from '../transaction/user-transaction.js';
import type { Context } from './context.js';
import { Files } from './files.js';

/** Changes that become durable together, or not at all. @public */
export class Transaction extends Files {
  readonly #transaction: UserTransaction<FileState>;
  readonly #opened: NonNullable<Context['opened']>;

  /** @internal */
  constructor(mount: Mount, transaction: UserTransaction<FileState>) {
    const opened: Context['opened'] = new Set();
    super({ mount, access: transaction, opened });
    this.#opened = opened;
    this.#transaction = transaction;
  }

  /** Makes every change durable. */
  commit(): Promise<void> {
    return this.#transaction.commit().finally(() => this.#closeFiles());
  }

  /** Undoes every change. */
  rollback(): Promise<void> {
    return this.#transaction.rollback().finally(() => this.#closeFiles());
  }

  /** Rolls back, unless the transaction has ended. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#transaction.finished) await this.rollback();
  }

  async #closeFiles(): Promise<void> {
    await Promise.all([...this.#opened].map((file) => file.close()));
  }
}
