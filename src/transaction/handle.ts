import { type Environment, type Timestamp, timestampOf } from '../base/environment.js';
import { Breach } from '../base/errors.js';
import { itemCost } from '../space/costs.js';
import type { Accounts, Charge, ChargeEffects } from '../space/quota/accounts.js';
import { Reservation } from '../space/reservation.js';
import type { Space } from '../space/space.js';
import type { ReadWriteLock } from '../task/locks.js';
import { pace } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Change, Handle, Turn } from './access.js';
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
  flush(turn: Turn<T>): Task<void>;
  /** The trees are about to be finished for a commit. */
  beforeCommit(): void;
  /** Frees some space that only waits for background work. Tells whether there was any. */
  reclaim(change: Change<T>, need: SpaceNeed): Task<boolean>;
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

/** Takes one call through its phases. It holds the tree lock, and carries the call's reservation. */
export class CallHandle<T extends CommitParticipant<T>> implements Handle<T> {
  readonly space: Space;
  readonly forest: Forest;
  readonly reservation: Reservation;
  hasFailed = false;
  rollsBackOnFailure = false;
  private phase: 'validating' | 'reserved' | 'changing' = 'validating';
  private inUpkeep = false;
  private time: Timestamp | undefined = undefined;
  /** The store's count of changes when the last change ended. It only serves to assert that none is made outside. */
  private changesSeen: number;
  /** What this call may still add to a subvolume, whatever has been committed meanwhile. */
  private charge: Charge | undefined = undefined;

  constructor(
    private readonly owner: HandleOwner,
    readonly running: RunningTransaction,
    public state: T,
    readonly inUserTransaction: boolean,
  ) {
    this.space = running.space;
    this.forest = running.forest;
    this.reservation = new Reservation(this.space.groups);
    this.changesSeen = running.store.changes;
  }

  get generation(): number {
    return this.space.generation;
  }

  get now(): Timestamp {
    return (this.time ??= timestampOf(this.owner.environment.now()));
  }

  /** Why the transaction must be aborted as this call ends, whatever else it has to report. */
  findBreach(): Breach | undefined {
    if (this.hasFailed) return new Breach('the failure of a change was caught');
    return this.running.store.changes === this.changesSeen ? undefined : new Breach('a tree changed outside a change');
  }

  *reserve(items: number, purpose: number = Purpose.GROW, data = 0, metadata = 0): Task<void> {
    this.requireNoChange();
    this.reservation.release();
    this.phase = 'validating';
    const need = new SpaceNeed(this.space, data, metadata + items * itemCost(this.space), purpose);
    const isMet = this.hasRoomFor(need) || (yield* this.upkeep(() => this.makeRoom(need, true)));
    if (!isMet) throw need.refusal();
    this.reservation.add(need.data, need.metadata);
    this.phase = 'reserved';
  }

  reserveIn(root: number, items: number, data = 0, metadata = 0, effects?: ChargeEffects): Task<void> {
    const { quotas, store } = this.running;
    if (!quotas) return this.reserve(items, Purpose.GROW, data, metadata);
    return this.reserveCharged(quotas, { root, bytes: data + store.nodeSize, ...effects }, items, data, metadata);
  }

  *change<R>(work: (change: Change<T>) => Task<R>): Task<R> {
    this.requireNoChange();
    if (this.phase !== 'reserved') throw new Breach('a change began without a reservation');
    this.phase = 'changing';
    try {
      return yield* work(this);
    } catch (error) {
      this.hasFailed ||= !(this.rollsBackOnFailure && this.inUserTransaction);
      throw error;
    } finally {
      this.phase = 'validating';
      this.changesSeen = this.running.store.changes;
    }
  }

  *checkpoint(items: number): Task<void> {
    const need = new SpaceNeed(
      this.space,
      0,
      items * itemCost(this.space) - this.reservation.metadata,
      Purpose.DROP_TREE,
    );
    yield* this.hasRoomFor(need) ? pace() : this.upkeep(() => this.makeRoom(need, false));
  }

  *interlude<R>(work: (change: Change<T>) => Task<R>): Task<R> {
    const { phase } = this;
    this.phase = 'validating';
    this.changesSeen = this.running.store.changes;
    try {
      return yield* this.upkeep(work);
    } finally {
      this.phase = phase;
    }
  }

  enforceBudgets(): Task<void> {
    return this.overBudget ? this.upkeep(() => this.runAndWrite()) : pace();
  }

  *upkeep<R>(work: (change: Change<T>) => Task<R>): Task<R> {
    if (this.inUpkeep) return yield* work(this);
    if (this.phase !== 'changing') this.requireNoChange();
    this.inUpkeep = true;
    try {
      return yield* work(this);
    } catch (error) {
      this.hasFailed = true;
      throw error;
    } finally {
      this.inUpkeep = false;
      this.changesSeen = this.running.store.changes;
    }
  }

  *unlocked<R>(waiting: Task<R>): Task<R> {
    if (this.phase === 'changing') return yield* waiting;
    const { treeLock } = this.owner;
    treeLock.unlock();
    try {
      return yield* waiting;
    } finally {
      yield* treeLock.relock();
    }
  }

  updateTrees(): Task<void> {
    return this.upkeep(() => this.flushAndRunRefs());
  }

  commit(always = false): Task<void> {
    return this.upkeep(() => this.writeCommit(always));
  }

  private requireNoChange(): void {
    if (this.phase === 'changing' || this.inUpkeep)
      throw new Breach('a call reserved or began a change inside another');
    const breach = this.findBreach();
    if (breach) throw breach;
  }

  private hasRoomFor(need: SpaceNeed): boolean {
    return !this.overBudget && !this.commitDue && need.met;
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
  private *reserveCharged(quotas: Accounts, charge: Charge, items: number, data: number, metadata: number): Task<void> {
    this.requireNoChange();
    if (!quotas.fits(charge)) {
      yield* this.commit();
      yield* this.updateTrees();
      yield* quotas.requireRoom(charge, pace);
    }
    yield* this.reserve(items, Purpose.GROW, data, metadata);
    quotas.accept((this.charge = charge));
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
