import { BtrfsError } from '../base/errors.js';
import { host, type Timer } from '../base/host-globals.js';
import { ReadWriteLock } from '../task/locks.js';
import type { MaybePromise } from '../base/promises.js';
import type { Handle } from './handle.js';
import type { Access, CommitParticipant, Transactions, Wait } from './transactions.js';

/** One btrfs transaction that a caller ends. It holds the mount's gate, and orders its own writers with another. */
export class UserTransaction<T extends CommitParticipant<T>> implements Access<T> {
  /** Set as soon as the end is asked for. Calls that were made before that still belong to the transaction. */
  finished = false;
  /** Called once it has ended, before any other writer runs. */
  readonly afterEnd: ((committed: boolean) => void)[] = [];
  private readonly gate = new ReadWriteLock();
  private writing = false;
  private writes = 0;
  private watchdog: Timer | undefined = undefined;

  constructor(private readonly owner: Transactions<T>) {
    if (owner.gate.contended) this.noteWaiter();
  }

  async read<R>(work: (state: T) => MaybePromise<R>, signal?: AbortSignal): Promise<R> {
    this.requireOpen();
    const { owner } = this;
    await owner.treeLock.lockShared(signal);
    try {
      await owner.pacer.pace();
      if (!owner.live || owner.user !== this) throw this.ended();
      return await work(owner.live.state);
    } finally {
      owner.treeLock.unlockShared();
    }
  }

  async write<R>(work: (handle: Handle<T>) => Promise<R>, wait?: Wait): Promise<R> {
    this.requireOpen();
    await this.gate.lock(wait?.signal);
    this.writing = true;
    try {
      return await this.owner.change(work, true, wait?.signal);
    } finally {
      this.writing = false;
      this.writes++;
      this.gate.unlock();
    }
  }

  /** Makes all the changes durable at once. */
  commit(): Promise<void> {
    return this.end(true, () => this.owner.change((handle) => handle.commit(), false));
  }

  /** Drops every piece of uncommitted state, and starts again from the commit that the transaction began with. */
  rollback(): Promise<void> {
    const { owner } = this;
    return this.end(false, async () => {
      if (!owner.live || !(owner.live.running.modified || owner.live.state.dirty)) return;
      await owner.treeLock.lock();
      try {
        await owner.dropRunning();
        await owner.makeWritable();
      } catch (error) {
        owner.failure ??= error;
        throw error;
      } finally {
        owner.treeLock.unlock();
      }
    });
  }

  /**
   * An outside writer has begun to wait. It waits as long as the transaction goes on writing. Once that is idle for the
   * busy timeout, it is most likely waiting for that very writer, which is then turned away.
   */
  noteWaiter(): void {
    if (this.watchdog !== undefined || this.finished) return;
    const { busyTimeout } = this.owner.settings();
    if (busyTimeout === Infinity) return;
    const { writes } = this;
    this.watchdog = host.setTimeout(() => {
      this.watchdog = undefined;
      if (this.writing || this.writes !== writes) return this.noteWaiter();
      const reason =
        `an open transaction has kept this call waiting, and has written nothing for ${busyTimeout} ms (busyTimeout): ` +
        'inside a transaction, make changes through its own object, not through the file system';
      this.owner.gate.refuseImpatient(() => new BtrfsError('EBUSY', reason));
    }, busyTimeout);
  }

  requireOpen(): void {
    if (this.finished) throw this.ended();
  }

  private ended(): BtrfsError {
    const cause = this.owner.failure;
    return new BtrfsError('EBADF', `the transaction has ${cause ? 'been aborted' : 'finished'}`, { cause });
  }

  private async end(commits: boolean, work: () => Promise<void>): Promise<void> {
    this.requireOpen();
    this.finished = true;
    host.clearTimeout(this.watchdog);
    await this.gate.lock();
    try {
      await work();
    } finally {
      this.owner.user = undefined;
      for (const listener of this.afterEnd) listener(commits && this.owner.failure === undefined);
      this.owner.gate.unlock();
    }
  }
}
