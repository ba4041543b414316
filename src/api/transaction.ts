import type { FileState } from '../files/state.js';
import type { Mount } from '../jobs/mount/mount.js';
import type { UserTransaction } from '../transaction/user-transaction.js';
import { Files } from './files.js';

/** Changes that become durable together, or not at all. @public */
export class Transaction extends Files {
  readonly #transaction: UserTransaction<FileState>;

  /** @internal */
  constructor(mount: Mount, transaction: UserTransaction<FileState>) {
    super({ mount, access: transaction });
    this.#transaction = transaction;
  }

  /** Makes every change durable. */
  async commit(): Promise<void> {
    await this.#transaction.commit();
  }

  /** Undoes every change. */
  async rollback(): Promise<void> {
    await this.#transaction.rollback();
  }

  /** Rolls back, unless the transaction has ended. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#transaction.finished) await this.rollback();
  }
}
