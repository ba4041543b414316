import { BtrfsError } from '../base/errors.js';
import { ReadWriteLock } from '../task/locks.js';
import { pace, type Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Access, Handle, WaitOptions } from './access.js';

/** Turns away a blocking call that asks to write beside an open transaction. All that came before that is committed. */
export class OpenTransactionError extends BtrfsError {
  constructor() {
    const wayOut = 'make the change through the transaction, or with a promise call, which waits for its end';
    super('EBUSY', `a transaction or an import is open, and a blocking call cannot wait for it: ${wayOut}`);
  }
}

/** What a mount lends to its user transaction. */
export interface UserTransactionOwner<T> {
  readonly scheduler: Scheduler;
  /** It is held already, and is the transaction's to unlock. */
  readonly gate: ReadWriteLock;
  readonly treeLock: ReadWriteLock;
  busyTimeout(): number;
  abortCause(): unknown;
  /** Nothing once the transaction has ended or been aborted. */
  state(): T | undefined;
  write<R>(work: (handle: Handle<T>) => Task<R>, signal: AbortSignal | undefined): Task<R>;
  commit(): Task<void>;
  rollBack(): Task<void>;
  noteEnded(): void;
}

/** One btrfs transaction that a caller ends. It holds the mount's gate, and orders its own writers with another. */
export class UserTransaction<T> implements Access<T> {
  /** Set as soon as the end is asked for. Calls that were made before that still belong to the transaction. */
  finished = false;
  /** Called once it has ended, before any other writer runs. */
  readonly afterEnd: ((committed: boolean) => void)[] = [];
  private readonly gate = new ReadWriteLock();
  private writing = false;
  private writes = 0;
  private stopWatchdog: (() => void) | undefined = undefined;

  constructor(private readonly owner: UserTransactionOwner<T>) {
    if (owner.gate.contended) this.noteWaiter();
  }

  get scheduler(): Scheduler {
    return this.owner.scheduler;
  }

  *read<R>(work: (state: T) => Task<R>, signal?: AbortSignal): Task<R> {
    this.requireOpen();
    const { owner } = this;
    yield* owner.treeLock.lockShared(signal);
    try {
      yield* pace();
      const state = owner.state();
      if (!state) throw this.ended();
      return yield* work(state);
    } finally {
      owner.treeLock.unlockShared();
    }
  }

  *write<R>(work: (handle: Handle<T>) => Task<R>, wait?: WaitOptions): Task<R> {
    this.requireOpen();
    yield* this.gate.lock(wait?.signal);
    this.writing = true;
    try {
      return yield* this.owner.write(work, wait?.signal);
    } finally {
      this.writing = false;
      this.writes++;
      this.gate.unlock();
    }
  }

  /** Makes all the changes durable at once. */
  commit(): Task<void> {
    return this.end(true);
  }

  /** Drops every change, and starts again from the commit that the transaction began with. */
  rollback(): Task<void> {
    return this.end(false);
  }

  /**
   * An outside writer has begun to wait. It waits as long as the transaction goes on writing. Once that is idle for the
   * busy timeout, it is most likely waiting for that very writer, which is then turned away.
   */
  noteWaiter(): void {
    if (this.stopWatchdog || this.finished) return;
    const { owner, writes } = this;
    const busyTimeout = owner.busyTimeout();
    if (busyTimeout === Infinity) return;
    const onTimeout = (): void => {
      this.stopWatchdog = undefined;
      if (this.writing || this.writes !== writes) return this.noteWaiter();
      const reason =
        `an open transaction has kept this call waiting, and has written nothing for ${busyTimeout} ms (busyTimeout): ` +
        'inside a transaction, make changes through its own object, not through the file system';
      owner.gate.refuse(
        ({ patient }) => !patient,
        () => new BtrfsError('EBUSY', reason),
      );
    };
    this.stopWatchdog = owner.scheduler.startTimer(onTimeout, busyTimeout, true);
  }

  requireOpen(): void {
    if (this.finished) throw this.ended();
  }

  private ended(): BtrfsError {
    const cause = this.owner.abortCause();
    return new BtrfsError('EBADF', `the transaction has ${cause ? 'been aborted' : 'finished'}`, { cause });
  }

  private *end(commits: boolean): Task<void> {
    const { owner } = this;
    this.requireOpen();
    this.finished = true;
    this.stopWatchdog?.();
    yield* this.gate.relock();
    try {
      yield* commits ? owner.commit() : owner.rollBack();
    } finally {
      owner.noteEnded();
      for (const listener of this.afterEnd) listener(commits && owner.abortCause() === undefined);
      owner.gate.unlock();
    }
  }
}
