import { type Environment, type Timestamp, timestampOf } from '../base/environment.js';
import { Breach } from '../base/errors.js';
import { itemCost } from '../space/costs.js';
import type { Accounts, Charge, ChargeEffects } from '../space/quota/accounts.js';
import { Reservation } from '../space/reservation.js';
import type { Space } from '../space/space.js';
import type { ReadWriteLock } from '../task/locks.js';
import { pace } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { deviceErrorsChanged } from './device-errors.js';
import type { Forest } from './forest.js';
import type { RunningTransaction } from './running.js';
import { Purpose, SpaceNeed } from './space-need.js';

/** The record of pinned extents takes memory that only a commit frees. */
const MAX_PINNED_EXTENTS = 1 << 18;

/** What the layer above keeps about one forest. It is made anew for each, and dropped with it. */
export interface CommitParticipant<T extends CommitParticipant<T>> {
  /** Whether it holds changes that no tree shows yet. */
  readonly dirty: boolean;
  /** Puts those changes into the trees. */
  flush(handle: Handle<T>): Task<void>;
  /** The trees are about to be finished for a commit. */
  beforeCommit(): void;
  /** Frees some space that only waits for background work. Tells whether there was any. */
  reclaim(handle: Handle<T>, need: SpaceNeed): Task<boolean>;
  /** Its forest is being dropped. Ends once it has no write in flight. */
  abandon(): Task<void>;
}

/** What a handle needs of its mount. */
export interface HandleOwner {
  readonly environment: Environment;
  readonly treeLock: ReadWriteLock;
  hasUnfinishedUserTransaction(): boolean;
  noteCommitted(startedAt: number): void;
}

/**
 * One call's share in the running transaction: it holds the tree lock, and carries the call's reservation.
 * A call validates, reserves, and only then changes trees. If it fails after that, the transaction is aborted.
 */
export class Handle<T extends CommitParticipant<T>> {
  readonly space: Space;
  readonly forest: Forest;
  readonly reservation: Reservation;
  private time: Timestamp | undefined = undefined;
  /** The count of changes when the trees last showed no half of this call's work. */
  private baseline: number;
  private broken = false;
  /** What this call may still add to a subvolume, whatever has been committed meanwhile. */
  private charge: Charge | undefined = undefined;
  /** Within `upkeep`, whether the trees were whole when it began. */
  private wholeBeforeUpkeep: boolean | undefined = undefined;

  constructor(
    private readonly owner: HandleOwner,
    readonly running: RunningTransaction,
    /** What the layer above keeps about the live trees. */
    readonly state: T,
    /** Inside a user transaction nothing becomes durable, and nothing committed is overwritten. */
    readonly inUserTransaction: boolean,
  ) {
    this.space = running.space;
    this.forest = running.forest;
    this.reservation = new Reservation(this.space.groups);
    this.baseline = running.store.changes;
  }

  get generation(): number {
    return this.space.generation;
  }

  /** The time of this call. */
  get now(): Timestamp {
    return (this.time ??= timestampOf(this.owner.environment.now()));
  }

  /** Whether a failure now would leave half a change. */
  get hasPartialChange(): boolean {
    return this.broken || this.running.store.changes !== this.baseline;
  }

  /** Declares that the changes so far stand by themselves: readers may see them, and a failure need not abort. */
  markWhole(): void {
    this.baseline = this.running.store.changes;
  }

  /**
   * Reserves for changing this many items, and the given bytes beside, in place of any earlier reservation; or fails
   * with ENOSPC. It may write back, run delayed refs and commit, so cursors do not outlive it. A call that is halfway
   * can no longer be refused, so it must have reserved for all its steps at its start, and this does nothing.
   */
  *reserve(items: number, purpose: number = Purpose.GROW, data = 0, metadata = 0): Task<void> {
    if (this.hasPartialChange) return;
    this.reservation.release();
    const need = new SpaceNeed(this.space, data, metadata + items * itemCost(this.space), purpose);
    const isMet =
      (!this.overBudget && !this.commitDue && need.met) || (yield* this.upkeep(() => this.makeRoom(need, true)));
    if (!isMet) throw need.refusal();
    this.reservation.add(need.data, need.metadata);
  }

  /**
   * Like `reserve`, for a call that adds to the subvolume `root`, and so must also fit its quota groups or fail with
   * EDQUOT. `effects` has what else the call does to them.
   */
  *reserveIn(root: number, items: number, data = 0, metadata = 0, effects?: ChargeEffects): Task<void> {
    const { quotas, store } = this.running;
    if (!quotas || this.hasPartialChange) return yield* this.reserve(items, Purpose.GROW, data, metadata);
    const charge = { root, bytes: data + store.nodeSize, ...effects };
    yield* this.admit(quotas, charge);
    yield* this.reserve(items, Purpose.GROW, data, metadata);
    quotas.accept((this.charge = charge));
  }

  /**
   * Between the steps of a long change, where the trees are valid though the call is not done: keeps memory in bounds
   * and makes room for more items. It cannot refuse, so if it finds none, the change goes on in what space is left.
   */
  *checkpoint(items: number): Task<void> {
    const need = new SpaceNeed(
      this.space,
      0,
      items * itemCost(this.space) - this.reservation.metadata,
      Purpose.DROP_TREE,
    );
    if (!this.overBudget && !this.commitDue && need.met) return yield* pace();
    yield* this.upkeep(() => this.makeRoom(need, false));
  }

  /** Keeps delayed refs and dirty blocks within their budgets. It neither writes back nor commits. */
  enforceBudgets(): Task<void> {
    return this.overBudget ? this.upkeep(() => this.runAndWrite()) : pace();
  }

  /** Runs work that is the transaction's and not this call's. Its changes stand by themselves, and its failure aborts. */
  *upkeep<R>(work: () => Task<R>): Task<R> {
    if (this.wholeBeforeUpkeep !== undefined) return yield* work();
    const whole = (this.wholeBeforeUpkeep = !this.hasPartialChange);
    try {
      const result = yield* work();
      if (whole) this.markWhole();
      return result;
    } catch (error) {
      this.broken = true;
      throw error;
    } finally {
      this.wholeBeforeUpkeep = undefined;
    }
  }

  /** Waits for I/O, letting readers in unless they would see half a change. Other writers still wait. */
  *unlocked<R>(waiting: Task<R>): Task<R> {
    if (!(this.wholeBeforeUpkeep ?? !this.hasPartialChange)) return yield* waiting;
    const { treeLock } = this.owner;
    treeLock.unlock();
    try {
      return yield* waiting;
    } finally {
      yield* treeLock.relock();
    }
  }

  /** Brings the trees up to date with all that was accepted: file data, delayed refs, block groups and roots. */
  updateTrees(): Task<void> {
    return this.upkeep(() => this.flushAndRunRefs());
  }

  /**
   * Makes everything so far durable. Inside a user transaction it only writes file data back. With `always`,
   * superblocks are written even if nothing has changed.
   */
  commit(always = false): Task<void> {
    return this.upkeep(() => this.writeCommit(always));
  }

  private *flushAndRunRefs(): Task<void> {
    yield* this.state.flush(this);
    yield* this.running.runDelayedRefs(this.writeIfOverBudget);
  }

  private *writeCommit(always: boolean): Task<void> {
    const { running, state } = this;
    yield* state.flush(this);
    const { volume } = running.store;
    if (this.inUserTransaction || !(always || running.modified || deviceErrorsChanged(volume))) return;
    const started = this.owner.environment.now();
    yield* volume.requireSoleWriter();
    // A device that was left out must fall so far behind that no power cut explains it.
    do {
      state.beforeCommit();
      yield* running.removeVacantGroups(true);
      const superblock = yield* running.prepare(this.writeIfOverBudget);
      if (state.dirty) throw new Breach('a commit would leave file data behind');
      if (this.owner.hasUnfinishedUserTransaction()) throw new Breach('a commit would show half of a transaction');
      yield* this.unlocked(running.write(superblock));
      running.afterCommit();
      if (this.charge) running.quotas?.accept(this.charge);
      this.owner.noteCommitted(started);
    } while (volume.hasUnrecordedDeviceLoss);
  }

  private get overBudget(): boolean {
    return this.running.store.overBudget || this.space.delayed.full;
  }

  private get commitDue(): boolean {
    return this.space.pinnedCount >= MAX_PINNED_EXTENTS && !this.inUserTransaction;
  }

  private readonly writeIfOverBudget = (): Task<void> =>
    this.running.store.overBudget ? this.running.store.spillDirtyBlocks() : pace();

  /** Estimates run ahead of the truth, so only a measurement refuses. A commit first keeps the next one short. */
  private *admit(quotas: Accounts, charge: Charge): Task<void> {
    if (quotas.fits(charge)) return;
    yield* this.commit();
    yield* this.updateTrees();
    yield* quotas.requireRoom(charge, pace);
  }

  private *runAndWrite(): Task<void> {
    if (this.space.delayed.full) yield* this.space.runRound(this.writeIfOverBudget);
    if (this.running.store.overBudget) yield* this.unlocked(this.running.store.spillDirtyBlocks());
  }

  /** Tries ever costlier ways to meet a need. Tells whether one did. */
  private *makeRoom(need: SpaceNeed, mayReclaim: boolean): Task<boolean> {
    const { space } = this;
    const { data, metadata } = space.groups;
    const grow = (): boolean => {
      need.grow(metadata);
      need.grow(data);
      return need.met;
    };
    yield* this.runAndWrite();
    if (this.commitDue) yield* this.commit();
    if (data !== metadata) need.grow(data);
    if (!need.met && need.metadataNearlyUsed && space.chunks.hasAmpleRoom(metadata)) need.grow(metadata);
    if (need.met) return true;
    yield* this.updateTrees();
    if (grow()) return true;
    do {
      yield* this.freePinned();
      if (need.met) return true;
      yield* this.running.removeVacantGroups();
      yield* this.updateTrees();
      if (grow()) return true;
    } while (mayReclaim && !this.inUserTransaction && (yield* this.state.reclaim(this, need)));
    return false;
  }

  private *freePinned(): Task<void> {
    const { space } = this;
    if (space.pinnedBytes > 0 || !space.isRecorded) yield* this.commit();
    if (!this.inUserTransaction) return yield* this.unlocked(space.holds.reads.awaitEarlier());
    // The tree lock stays held, so a new read can only be of the last commit, which knows none of this space.
    yield* space.holds.reads.awaitEarlier();
    space.recycleData();
    space.recycleBlocks();
  }
}
