import type { Environment } from '../base/environment.js';
import { Breach, BtrfsError, reasonOf, throwIfAborted } from '../base/errors.js';
import type { Chunk } from '../format/chunk.js';
import { Holds } from '../space/holds.js';
import type { Space } from '../space/space.js';
import { ReadWriteLock } from '../task/locks.js';
import { currentFiber, pace, type Scheduler } from '../task/scheduler.js';
import { DONE, type Task } from '../task/task.js';
import type { BlockStore } from '../tree/block-store.js';
import { requireEveryChunk } from '../volume/assemble.js';
import { levelSuperblocks } from '../volume/laggards.js';
import type { Access, Change, Handle, WaitOptions } from './access.js';
import { AutoCommit } from './auto-commit.js';
import { BackgroundFailures, ReadOnlyMountError } from './background-failures.js';
import { withCommittedExpectations } from './expectations.js';
import { Forest } from './forest.js';
import { CallHandle, type CommitParticipant, type HandleOwner } from './handle.js';
import type { MountQueues } from './mount-queues.js';
import { RunningTransaction } from './running.js';
import { OpenTransactionError, UserTransaction } from './user-transaction.js';
import { View } from './view.js';

/** The mount options that concern transactions. */
export interface TransactionSettings {
  /** Seconds from a change to its commit; 0 for no timer. */
  readonly commitInterval: number;
  /** Milliseconds that a writer waits for a user transaction that is doing nothing. */
  readonly busyTimeout: number;
  /** Takes the failures that no call waits for. */
  readonly onError?: (error: BtrfsError) => void;
}

/** The commits of one mount. */
export interface CommitCounts {
  count: number;
  lastMilliseconds: number;
  longestMilliseconds: number;
  totalMilliseconds: number;
}

/** All that is uncommitted. */
interface Live<T> {
  readonly running: RunningTransaction;
  readonly state: T;
}

/**
 * Orders the readers and writers of a mount, and owns its running transaction.
 *
 * A writer holds `gate` for the whole call, and `treeLock` except while it waits for file data or for a commit's
 * writes. Readers need only `treeLock`. A user transaction holds `gate` from its beginning to its end, and meanwhile
 * other readers see the last commit.
 */
export class Transactions<T extends CommitParticipant<T>> implements Access<T> {
  readonly scheduler: Scheduler;
  readonly holds = new Holds();
  readonly background: BackgroundFailures = new BackgroundFailures(this);
  /** Called when a commit has become durable. */
  onCommit: (() => void) | undefined = undefined;
  private readonly gate = new ReadWriteLock();
  private readonly treeLock = new ReadWriteLock();
  private readonly autoCommit: AutoCommit;
  private readonly handleOwner: HandleOwner;
  private readonly counts = { count: 0, lastMilliseconds: 0, longestMilliseconds: 0, totalMilliseconds: 0 };
  /** Absent while the mount is read-only. */
  private live: Live<T> | undefined = undefined;
  /** Changes that a read-only mount shows from memory. */
  private staged: Live<T> | undefined = undefined;
  private committed: { readonly generation: number; readonly state: T } | undefined = undefined;
  private chunksAtCommit: readonly Chunk[];
  private user: UserTransaction<T> | undefined = undefined;
  private failure: unknown = undefined;
  private closed = false;

  constructor(
    readonly store: BlockStore,
    readonly environment: Environment,
    private readonly queues: MountQueues,
    readonly settings: () => TransactionSettings,
    private readonly createState: (forest: Forest, space?: Space) => T,
  ) {
    this.scheduler = store.volume.scheduler;
    this.chunksAtCommit = store.volume.chunks.all;
    store.volume.withExpectations = (start, end, work) =>
      withCommittedExpectations(store, this.holds, { start, end }, work);
    this.autoCommit = new AutoCommit(this.scheduler, this.background, () => this.write(commit, { patient: true }));
    this.handleOwner = {
      environment,
      treeLock: this.treeLock,
      hasUnfinishedUserTransaction: () => this.user?.finished === false,
      noteCommitted: (startedAt) => this.noteCommitted(startedAt),
    };
  }

  /** False if the mount is read-only: because it was asked to be, or after an abort. */
  get isWritable(): boolean {
    return this.live !== undefined;
  }

  get isClosed(): boolean {
    return this.closed;
  }

  /** What aborted the transaction, if anything has. */
  get abortCause(): unknown {
    return this.failure;
  }

  /** Whether a new writer would have to wait. */
  get hasWriter(): boolean {
    return this.gate.held;
  }

  /** The user transaction that is open. */
  get openTransaction(): UserTransaction<T> | undefined {
    return this.user;
  }

  /** For counters and for decisions that may be out of date. Changes go through `write`. */
  get uncommitted(): Live<T> | undefined {
    return this.live;
  }

  /** The chunks of the last commit. */
  get committedChunks(): readonly Chunk[] {
    return this.chunksAtCommit;
  }

  get commits(): Readonly<CommitCounts> {
    return this.counts;
  }

  *read<R>(work: (state: T) => Task<R>, signal?: AbortSignal): Task<R> {
    yield* pace();
    if (this.live && !this.user) {
      yield* this.treeLock.lockShared(signal);
      try {
        if (this.live && !this.user) return yield* work(this.live.state);
      } finally {
        this.treeLock.unlockShared();
      }
    }
    const view = this.openView();
    try {
      return yield* work(view.state);
    } finally {
      // Reads that were planned across a commit have holds that are too new for the view's data.
      if (view.outdated) this.scheduler.spawn(this.holds.reads.awaitEarlier()).onEnd(() => view.close());
      else view.close();
    }
  }

  *write<R>(work: (handle: Handle<T>) => Task<R>, wait?: WaitOptions): Task<R> {
    yield* this.enterGate(wait?.signal, wait?.patient);
    try {
      return yield* this.runWriter(work, false, wait?.signal);
    } finally {
      this.gate.unlock();
    }
  }

  /** Runs `work` while no writer does, whether the mount is writable or not. It may call `writeHoldingGate`. */
  *exclusively<R>(work: () => Task<R>, signal?: AbortSignal): Task<R> {
    yield* this.enterGate(signal);
    try {
      this.requireMounted();
      return yield* work();
    } finally {
      this.gate.unlock();
    }
  }

  /** Like `write`, for a caller that keeps other writers out already, and does not hold the tree lock. */
  writeHoldingGate<R>(work: (handle: Handle<T>) => Task<R>): Task<R> {
    if (!this.gate.held) throw new Breach('a writer ran without the gate');
    return this.runWriter(work, false, undefined);
  }

  /** The last commit. The caller closes it. */
  openView(): View<T> {
    this.requireMounted();
    const { superblock } = this.store.volume;
    if (this.committed?.generation !== superblock.generation) {
      const state = this.createState(new Forest(this.store, superblock));
      this.committed = { generation: superblock.generation, state };
    }
    return new View(this.committed.state, this.holds);
  }

  /** Runs `work` on the last commit, in a view that lasts as long. */
  *withView<R>(work: (state: T) => Task<R>): Task<R> {
    const view = this.openView();
    try {
      return yield* work(view.state);
    } finally {
      view.close();
    }
  }

  /** Makes every accepted change durable. */
  *sync(signal?: AbortSignal): Task<void> {
    this.requireMounted();
    // A user transaction began with a commit, and its own changes are not the caller's to make durable.
    if (this.user) return;
    yield* this.exclusively(() => (this.live || this.failure ? this.runWriter(commit, false, signal) : DONE), signal);
  }

  /** Commits, and opens a user transaction, which keeps the gate. */
  *begin(signal?: AbortSignal): Task<UserTransaction<T>> {
    // Between two writes of a blocking call, it would leave that call half done.
    yield* this.scheduler.outsideBlockingCalls();
    yield* this.enterGate(signal);
    try {
      return yield* this.runWriter((handle) => this.openUserTransaction(handle), false, signal);
    } catch (error) {
      this.gate.unlock();
      throw error;
    }
  }

  /** The timed commit that is past its time, if there is one. A user transaction has made its own as it began. */
  overdueCommit(): Task<void> | undefined {
    return this.user ? undefined : this.autoCommit.overdue();
  }

  /** Starts a running transaction from the last commit. The caller keeps writers out. */
  *makeWritable(): Task<void> {
    const { volume } = this.store;
    this.requireNoFailure();
    const { staged } = this;
    requireEveryChunk(volume);
    const live = staged ?? (yield* this.loadRunning());
    yield* volume.repairs.enable();
    yield* levelSuperblocks(volume);
    this.live = live;
    if (!staged) return;
    this.staged = this.committed = undefined;
    yield* this.holds.views.awaitIdle();
    yield* this.writeHoldingGate(commit);
  }

  /**
   * On a mount that nobody uses yet, makes changes in memory alone. Readers see them in place of the last commit, and
   * they are committed if the mount becomes writable.
   */
  *stage(work: (change: Change<T>) => Task<void>): Task<void> {
    const { running, state } = yield* this.loadRunning();
    this.store.keepsDirty = true;
    yield* this.treeLock.relock();
    try {
      const handle = new CallHandle(this.handleOwner, running, state, true);
      yield* handle.upkeep(work);
      yield* handle.updateTrees();
      this.staged = { running, state };
      this.committed = { generation: this.store.volume.superblock.generation, state };
    } catch (error) {
      yield* this.dropRunning();
      throw error;
    } finally {
      this.store.keepsDirty = false;
      this.treeLock.unlock();
    }
  }

  /** Commits and drops the running transaction, or reports that it was aborted. The caller keeps writers out. */
  *makeReadOnly(): Task<void> {
    this.requireNoFailure();
    if (this.live) yield* this.writeHoldingGate((handle) => this.commitAndDrop(handle));
  }

  /** Turns read-only without a commit. The caller keeps writers out, and does not hold the tree lock. */
  *discardUncommitted(): Task<void> {
    yield* this.treeLock.relock();
    try {
      yield* this.dropRunning();
    } finally {
      this.treeLock.unlock();
    }
  }

  /** Commits, and waits for readers. It reports a transaction that was aborted, but closes in any case. */
  *close(): Task<void> {
    try {
      yield* this.makeReadOnly();
    } finally {
      this.closed = true;
      this.background.noteUnmounted();
      yield* this.holds.views.awaitIdle();
      yield* this.holds.reads.awaitEarlier();
      yield* this.store.fetcher.stop();
    }
  }

  /** Applies a new commit interval to changes that already wait. */
  rescheduleAutoCommit(): void {
    this.autoCommit.stop();
    this.scheduleAutoCommit();
  }

  requireMounted(): void {
    if (this.closed) throw new BtrfsError('EBADF', 'the volume has been unmounted');
  }

  /** Runs one writer's call. The caller holds the gate, or is the user transaction that does. */
  private *runWriter<R>(
    work: (handle: Handle<T>) => Task<R>,
    inUserTransaction: boolean,
    signal: AbortSignal | undefined,
  ): Task<R> {
    yield* pace();
    const { live } = this;
    if (!live) {
      this.requireMounted();
      this.requireNoFailure();
      throw new ReadOnlyMountError();
    }
    yield* this.treeLock.lock(signal);
    const handle = new CallHandle(this.handleOwner, live.running, live.state, inUserTransaction);
    try {
      throwIfAborted(signal);
      const result = yield* work(handle);
      const breach = this.live && handle.findBreach();
      if (breach) throw breach;
      return result;
    } catch (error) {
      if (error instanceof Breach || (this.live && handle.findBreach())) {
        this.failure ??= error;
        yield* this.dropRunning();
      }
      throw error;
    } finally {
      handle.reservation.release();
      this.treeLock.unlock();
      if (!this.autoCommit.isStarted && !inUserTransaction) this.scheduleAutoCommit();
    }
  }

  private *openUserTransaction(handle: Handle<T>): Task<UserTransaction<T>> {
    yield* handle.commit();
    const user: UserTransaction<T> = new UserTransaction({
      scheduler: this.scheduler,
      gate: this.gate,
      treeLock: this.treeLock,
      busyTimeout: () => this.settings().busyTimeout,
      abortCause: () => this.failure,
      state: () => (this.user === user ? this.live?.state : undefined),
      write: (work, signal) => this.runWriter(work, true, signal),
      commit: () => this.writeHoldingGate(commit),
      rollBack: () => this.rollBack(),
      noteEnded: () => (this.user = undefined),
    });
    this.gate.refuse(
      ({ isBlocking }) => isBlocking,
      () => new OpenTransactionError(),
    );
    return (this.user = user);
  }

  /** Drops every piece of uncommitted state, and starts again from the last commit. */
  private *rollBack(): Task<void> {
    if (!this.hasChanges) return;
    yield* this.treeLock.relock();
    try {
      yield* this.dropRunning();
      yield* this.makeWritable();
    } catch (error) {
      this.failure ??= error;
      throw error;
    } finally {
      this.treeLock.unlock();
    }
  }

  private *commitAndDrop(handle: Handle<T>): Task<void> {
    yield* handle.commit();
    yield* this.dropRunning();
  }

  /** Forgets all that the last commit does not hold. The caller holds the tree lock. */
  private *dropRunning(): Task<void> {
    this.autoCommit.stop();
    if (this.live) yield* this.live.state.abandon();
    yield* this.holds.reads.awaitEarlier();
    this.live = undefined;
    this.store.volume.repairs.disable();
    this.holds.onRelease = undefined;
    this.store.dropUncommitted();
    this.store.volume.chunks.reset(this.chunksAtCommit);
  }

  private noteCommitted(startedAt: number): void {
    const { counts } = this;
    counts.count++;
    counts.lastMilliseconds = this.environment.now() - startedAt;
    counts.longestMilliseconds = Math.max(counts.longestMilliseconds, counts.lastMilliseconds);
    counts.totalMilliseconds += counts.lastMilliseconds;
    this.chunksAtCommit = this.store.volume.chunks.all;
    this.autoCommit.stop();
    this.onCommit?.();
  }

  private *loadRunning(): Task<Live<T>> {
    const running = yield* RunningTransaction.load(this.store, this.holds, this.queues.caching);
    return { running, state: this.createState(running.forest, running.space) };
  }

  private get hasChanges(): boolean {
    return this.live !== undefined && (this.live.running.modified || this.live.state.dirty);
  }

  private requireNoFailure(): void {
    const cause = this.failure;
    if (cause === undefined) return;
    const reason = `the volume turned read-only and went back to its last commit, because ${reasonOf(cause)}`;
    throw new BtrfsError('EROFS', reason, { cause });
  }

  private enterGate(signal: AbortSignal | undefined, patient = false): Task<void> {
    if (this.user?.finished === false) {
      if (currentFiber().isBlocking) throw new OpenTransactionError();
      if (!patient) this.user.noteWaiter();
    }
    return this.gate.lock(signal, patient);
  }

  private scheduleAutoCommit(): void {
    if (this.hasChanges) this.autoCommit.start(this.settings().commitInterval);
  }
}

function commit(handle: Handle<unknown>): Task<void> {
  return handle.commit();
}
