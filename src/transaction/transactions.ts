import { onBeforeExit, startIdleTimer } from '#platform';
import type { Environment } from '../base/environment.js';
import { Breach, BtrfsError, reasonOf, throwIfAborted } from '../base/errors.js';
import { ReadWriteLock } from '../task/locks.js';
import type { MaybePromise } from '../base/promises.js';
import type { Chunk } from '../format/chunk.js';
import { Holds } from '../space/holds.js';
import type { Space } from '../space/space.js';
import type { BlockStore } from '../tree/block-store.js';
import { requireEveryChunk } from '../volume/assemble.js';
import { levelSuperblocks } from '../volume/laggards.js';
import type { Pacer } from '../task/pacer.js';
import type { MountQueues } from './mount-queues.js';
import { BackgroundFailures } from './background-failures.js';
import { committedExpectations } from './expectations.js';
import { Forest } from './forest.js';
import { Handle } from './handle.js';
import { RunningTransaction } from './running.js';
import type { SpaceNeed } from './space-need.js';
import { UserTransaction } from './user-transaction.js';
import { View } from './view.js';

/** What the layer above keeps about one forest. It is made anew for each, and dropped with it. */
export interface CommitParticipant<T extends CommitParticipant<T>> {
  /** Whether it holds changes that no tree shows yet. */
  readonly dirty: boolean;
  /** Puts those changes into the trees. */
  flush(handle: Handle<T>): Promise<void>;
  /** The trees are about to be finished for a commit. */
  beforeCommit(handle: Handle<T>): Promise<void>;
  /** Frees some space that only waits for background work. Tells whether there was any. */
  reclaim(handle: Handle<T>, need: SpaceNeed): Promise<boolean>;
  /** Its forest is being dropped. Resolves once it has no write in flight. */
  abandon(): Promise<void>;
}

/** How a call waits for its turn. */
export interface Wait {
  /** Ends the wait with an `AbortError`. The work then never runs. */
  readonly signal?: AbortSignal;
  /** For background work and a job's later steps, which wait for a user transaction however long that takes. */
  readonly patient?: boolean;
}

/** The way to the trees: of the mount as a whole, or of a user transaction. `work` must not run a caller's code. */
export interface Access<T extends CommitParticipant<T>> {
  /** Runs beside other readers, and sees no half of a change. */
  read<R>(work: (state: T) => MaybePromise<R>, signal?: AbortSignal): Promise<R>;
  /** Runs alone among writers. */
  write<R>(work: (handle: Handle<T>) => Promise<R>, wait?: Wait): Promise<R>;
}

export interface TransactionSettings {
  /** Seconds from a change to its commit; 0 for no timer. */
  readonly commitInterval: number;
  /** Milliseconds that a writer waits for a user transaction that is doing nothing. */
  readonly busyTimeout: number;
  /** Takes the failures that no call waits for. */
  readonly onError?: (error: BtrfsError) => void;
}

/**
 * Orders the readers and writers of a mount, and owns its running transaction.
 *
 * A writer holds `gate` for the whole call, and `treeLock` except while it waits for I/O. Readers need only `treeLock`.
 * A user transaction holds `gate` from its beginning to its end, and meanwhile other readers see the last commit.
 */
export class Transactions<T extends CommitParticipant<T>> implements Access<T> {
  readonly gate = new ReadWriteLock();
  readonly treeLock = new ReadWriteLock();
  readonly holds = new Holds();
  readonly background: BackgroundFailures = new BackgroundFailures(this);
  readonly pacer: Pacer;
  readonly commits = { count: 0, lastMilliseconds: 0, longestMilliseconds: 0, totalMilliseconds: 0 };
  /** Absent while the mount is read-only. */
  live: { readonly running: RunningTransaction; readonly state: T } | undefined = undefined;
  /** What aborted the transaction. */
  failure: unknown | undefined = undefined;
  user: UserTransaction<T> | undefined = undefined;
  closed = false;
  /** Called when a commit has become durable. */
  onCommit: (() => void) | undefined = undefined;
  private committed: { readonly generation: number; readonly state: T } | undefined = undefined;
  /** Changes that a read-only mount shows from memory. */
  private staged: Transactions<T>['live'] | undefined = undefined;
  /** The chunks of the last commit. */
  committedChunks: readonly Chunk[];
  private cancelAutoCommit: (() => void) | undefined = undefined;

  constructor(
    readonly store: BlockStore,
    readonly environment: Environment,
    private readonly queues: MountQueues,
    readonly settings: () => TransactionSettings,
    private readonly createState: (forest: Forest, space?: Space) => T,
  ) {
    this.pacer = store.pacer;
    this.committedChunks = store.volume.chunks.all;
    store.volume.withExpectations = committedExpectations(store, this.holds);
  }

  async read<R>(work: (state: T) => MaybePromise<R>, signal?: AbortSignal): Promise<R> {
    const pause = this.pacer.pace();
    if (pause) await pause;
    if (this.live && !this.user) {
      const waiting = this.treeLock.lockShared(signal);
      if (waiting) await waiting;
      try {
        if (this.live && !this.user) {
          const result = work(this.live.state);
          return result instanceof Promise ? await result : result;
        }
      } finally {
        this.treeLock.unlockShared();
      }
    }
    const view = this.openView();
    try {
      const result = work(view.state);
      return result instanceof Promise ? await result : result;
    } finally {
      // Reads that were planned across a commit have holds that are too new for the view's data.
      if (view.outdated) void this.holds.reads.awaitEarlier().then(() => view.close());
      else view.close();
    }
  }

  async write<R>(work: (handle: Handle<T>) => Promise<R>, wait?: Wait): Promise<R> {
    const waiting = this.enterGate(wait?.signal, wait?.patient);
    if (waiting) await waiting;
    try {
      return await this.change(work, false, wait?.signal);
    } finally {
      this.gate.unlock();
    }
  }

  /** Runs `work` while no writer does, whether the mount is writable or not. */
  async exclusively<R>(work: () => Promise<R>, signal?: AbortSignal): Promise<R> {
    await this.enterGate(signal);
    try {
      this.requireMounted();
      return await work();
    } finally {
      this.gate.unlock();
    }
  }

  openView(): View<T> {
    this.requireMounted();
    const { superblock } = this.store.volume;
    if (this.committed?.generation !== superblock.generation) {
      this.committed = {
        generation: superblock.generation,
        state: this.createState(new Forest(this.store, superblock)),
      };
    }

    return new View(this.committed.state, this.holds);
  }

  /** Runs `work` on the last commit, in a view that lasts as long. */
  async withView<R>(work: (state: T) => Promise<R>): Promise<R> {
    const view = this.openView();
    try {
      return await work(view.state);
    } finally {
      view.close();
    }
  }

  /** Makes every accepted change durable. */
  async sync(signal?: AbortSignal): Promise<void> {
    this.requireMounted();
    // A user transaction began with a commit, and its own changes are not the caller's to make durable.
    if (this.user) return;
    await this.exclusively(async () => {
      if (this.live || this.failure) await this.change((handle) => handle.commit(), false, signal);
    }, signal);
  }

  async begin(signal?: AbortSignal): Promise<UserTransaction<T>> {
    await this.enterGate(signal);
    try {
      return await this.change(
        async (handle) => {
          await handle.commit();
          return (this.user = new UserTransaction(this));
        },
        false,
        signal,
      );
    } catch (error) {
      this.gate.unlock();
      throw error;
    }
  }

  /** Starts a running transaction from the last commit. The caller keeps writers out. */
  async makeWritable(): Promise<void> {
    const { volume } = this.store;
    this.requireNoFailure();
    const { staged } = this;
    requireEveryChunk(volume);
    const live = staged ?? (await this.loadRunning());
    await volume.repairs.enable();
    await levelSuperblocks(volume);
    this.live = live;
    if (!staged) return;
    this.staged = this.committed = undefined;
    await this.holds.views.awaitIdle();
    await this.change((handle) => handle.commit(), false);
  }

  /**
   * On a mount that nobody uses yet, makes changes in memory alone. Readers see them in place of the last commit, and
   * they are committed if the mount becomes writable.
   */
  async stage(work: (handle: Handle<T>) => Promise<void>): Promise<void> {
    const { running, state } = await this.loadRunning();
    this.store.keepsDirty = true;
    try {
      await this.treeLock.lock();
      const handle = new Handle(this, running, state, true);
      await work(handle);
      await handle.updateTrees();
      this.staged = { running, state };
      this.committed = { generation: this.store.volume.superblock.generation, state };
    } catch (error) {
      await this.dropRunning();
      throw error;
    } finally {
      this.store.keepsDirty = false;
      this.treeLock.unlock();
    }
  }

  /** Commits and drops the running transaction, or reports that it was aborted. The caller keeps writers out. */
  async makeReadOnly(): Promise<void> {
    this.requireNoFailure();
    if (!this.live) return;
    await this.change(async (handle) => {
      await handle.commit();
      await this.dropRunning();
    }, false);
  }

  /** Commits, and waits for readers. It reports a transaction that was aborted, but closes in any case. */
  async close(): Promise<void> {
    try {
      await this.makeReadOnly();
    } finally {
      this.closed = true;
      this.background.noteUnmounted();
      await this.holds.views.awaitIdle();
      await this.holds.reads.awaitEarlier();
      await this.store.fetcher.stop();
    }
  }

  /** Runs one writer's call. The caller holds the gate, or is the user transaction that does. */
  async change<R>(
    work: (handle: Handle<T>) => Promise<R>,
    inUserTransaction: boolean,
    signal?: AbortSignal,
  ): Promise<R> {
    const pause = this.pacer.pace();
    if (pause) await pause;
    const { live } = this;
    if (!live) {
      this.requireMounted();
      this.requireNoFailure();
      throw new BtrfsError('EROFS', 'the volume is mounted read-only');
    }
    const waiting = this.treeLock.lock(signal);
    if (waiting) await waiting;
    const handle = new Handle(this, live.running, live.state, inUserTransaction);
    try {
      throwIfAborted(signal);
      return await work(handle);
    } catch (error) {
      if (handle.hasPartialChange || error instanceof Breach) {
        this.failure ??= error;
        await this.dropRunning();
      }
      throw error;
    } finally {
      handle.reservation.release();
      this.treeLock.unlock();
      if (!this.cancelAutoCommit && !inUserTransaction) this.scheduleAutoCommit();
    }
  }

  /** Forgets all that the last commit does not hold. The caller holds the tree lock. */
  async dropRunning(): Promise<void> {
    const { live } = this;
    this.stopAutoCommit();
    await live?.state.abandon();
    await this.holds.reads.awaitEarlier();
    this.live = undefined;
    this.store.volume.repairs.disable();
    this.holds.onRelease = undefined;
    this.store.dropUncommitted();
    this.store.volume.chunks.reset(this.committedChunks);
  }

  noteCommitted(startedAt: number): void {
    const { commits } = this;
    commits.count++;
    commits.lastMilliseconds = this.environment.now() - startedAt;
    commits.longestMilliseconds = Math.max(commits.longestMilliseconds, commits.lastMilliseconds);
    commits.totalMilliseconds += commits.lastMilliseconds;
    this.committedChunks = this.store.volume.chunks.all;
    this.stopAutoCommit();
    this.onCommit?.();
  }

  /** Applies a new commit interval to changes that already wait. */
  rescheduleAutoCommit(): void {
    this.stopAutoCommit();
    this.scheduleAutoCommit();
  }

  requireMounted(): void {
    if (this.closed) throw new BtrfsError('EBADF', 'the volume has been unmounted');
  }

  private async loadRunning(): Promise<NonNullable<Transactions<T>['live']>> {
    const running = await RunningTransaction.load(this.store, this.holds, this.queues.caching);
    return { running, state: this.createState(running.forest, running.space) };
  }

  private requireNoFailure(): void {
    const cause = this.failure;
    if (cause === undefined) return;
    const reason = `the volume turned read-only and went back to its last commit, because ${reasonOf(cause)}`;
    throw new BtrfsError('EROFS', reason, { cause });
  }

  private enterGate(signal: AbortSignal | undefined, patient = false): Promise<void> | undefined {
    const waiting = this.gate.lock(signal, !patient);
    if (waiting && !patient) this.user?.noteWaiter();
    return waiting;
  }

  private scheduleAutoCommit(): void {
    if (!this.live || !(this.live.running.modified || this.live.state.dirty)) return;
    const commit = (): Promise<void> => {
      this.cancelAutoCommit?.();
      return this.write((handle) => handle.commit(), { patient: true });
    };
    const onTimer = (): void => void commit().catch((error) => this.background.report('a timed commit', error));
    const { commitInterval } = this.settings();
    const cancelTimer = commitInterval > 0 ? startIdleTimer(onTimer, commitInterval * 1000) : undefined;
    const cancelExit = onBeforeExit(() => void this.background.watchLastCommit(commit()));
    this.cancelAutoCommit = () => {
      cancelTimer?.();
      cancelExit();
    };
  }

  private stopAutoCommit(): void {
    this.cancelAutoCommit?.();
    this.cancelAutoCommit = undefined;
  }
}
