import { type Timestamp, timestampOf } from '../base/environment.js';
import { Breach } from '../base/errors.js';
import type { MaybePromise } from '../base/promises.js';
import { itemCost } from '../space/costs.js';
import type { Accounts, Charge, ChargeEffects } from '../space/quota/accounts.js';
import { Reservation } from '../space/reservation.js';
import type { Space } from '../space/space.js';
import { deviceErrorsChanged } from './device-errors.js';
import type { Forest } from './forest.js';
import type { CommitParticipant, Transactions } from './transactions.js';
import type { RunningTransaction } from './running.js';
import { Purpose, SpaceNeed } from './space-need.js';

/** The record of pinned extents takes memory that only a commit frees. */
const MAX_PINNED_EXTENTS = 1 << 18;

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
    private readonly owner: Transactions<T>,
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
  reserve(items: number, purpose: number = Purpose.GROW, data = 0, metadata = 0): MaybePromise<void> {
    if (this.hasPartialChange) return;
    this.reservation.release();
    const need = new SpaceNeed(this.space, data, metadata + items * itemCost(this.space), purpose);
    if (!this.overBudget && !this.commitDue && need.met) {
      return this.reservation.add(need.data, need.metadata);
    }
    return this.upkeep(() => this.makeRoom(need, true)).then((met) => {
      if (!met) throw need.refusal();
      this.reservation.add(need.data, need.metadata);
    });
  }

  /**
   * Like `reserve`, for a call that adds to the subvolume `root`, and so must also fit its quota groups or fail with
   * EDQUOT. `effects` has what else the call does to them.
   */
  reserveIn(root: number, items: number, data = 0, metadata = 0, effects?: ChargeEffects): MaybePromise<void> {
    const { quotas, store } = this.running;
    if (!quotas || this.hasPartialChange) return this.reserve(items, Purpose.GROW, data, metadata);
    const charge = { root, bytes: data + store.nodeSize, ...effects };
    return this.admit(quotas, charge).then(async () => {
      await this.reserve(items, Purpose.GROW, data, metadata);
      quotas.accept((this.charge = charge));
    });
  }

  /**
   * Between the steps of a long change, where the trees are valid though the call is not done: keeps memory in bounds
   * and makes room for more items. It cannot refuse, so if it finds none, the change goes on in what space is left.
   */
  checkpoint(items: number): MaybePromise<void> {
    const need = new SpaceNeed(
      this.space,
      0,
      items * itemCost(this.space) - this.reservation.metadata,
      Purpose.DROP_TREE,
    );
    if (!this.overBudget && !this.commitDue && need.met) return this.owner.pacer.pace();
    return this.upkeep(async () => void (await this.makeRoom(need, false)));
  }

  /** Keeps delayed refs and dirty blocks within their budgets. It neither writes back nor commits. */
  enforceBudgets(): Promise<void> | undefined {
    return this.overBudget ? this.upkeep(() => this.runAndWrite()) : this.owner.pacer.pace();
  }

  /** Runs work that is the transaction's and not this call's. Its changes stand by themselves, and its failure aborts. */
  async upkeep<R>(work: () => Promise<R>): Promise<R> {
    if (this.wholeBeforeUpkeep !== undefined) return work();
    const whole = (this.wholeBeforeUpkeep = !this.hasPartialChange);
    try {
      const result = await work();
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
  async unlocked<R>(waiting: Promise<R>): Promise<R> {
    if (!(this.wholeBeforeUpkeep ?? !this.hasPartialChange)) return waiting;
    const { treeLock } = this.owner;
    treeLock.unlock();
    try {
      return await waiting;
    } finally {
      await treeLock.lock();
    }
  }

  /** Brings the trees up to date with all that was accepted: file data, delayed refs, block groups and roots. */
  updateTrees(): Promise<void> {
    return this.upkeep(async () => {
      await this.state.flush(this);
      await this.running.runDelayedRefs(this.writeIfOverBudget);
    });
  }

  /** Makes everything so far durable. Inside a user transaction it only writes file data back. With `always`, superblocks are written even if nothing has changed. */
  commit(always = false): Promise<void> {
    return this.upkeep(async () => {
      const { running, state } = this;
      await state.flush(this);
      const { volume } = running.store;
      if (this.inUserTransaction || !(always || running.modified || deviceErrorsChanged(volume))) return;
      const started = this.owner.environment.now();
      await volume.requireSoleWriter();
      // A device that was left out must fall so far behind that no power cut explains it.
      do {
        await state.beforeCommit(this);
        await running.removeVacantGroups(true);
        const superblock = await running.prepare(this.writeIfOverBudget);
        if (state.dirty) throw new Breach('a commit would leave file data behind');
        if (this.owner.user?.finished === false) throw new Breach('a commit would show half of a transaction');
        await this.unlocked(running.write(superblock));
        running.afterCommit();
        if (this.charge) running.quotas?.accept(this.charge);
        this.owner.noteCommitted(started);
      } while (volume.hasUnrecordedDeviceLoss);
    });
  }

  private get overBudget(): boolean {
    return this.running.store.overBudget || this.space.delayed.full;
  }

  private get commitDue(): boolean {
    return this.space.pinnedCount >= MAX_PINNED_EXTENTS && !this.inUserTransaction;
  }

  private readonly writeIfOverBudget = (): Promise<void> | undefined =>
    this.running.store.overBudget ? this.running.store.spillDirtyBlocks() : this.owner.pacer.pace();

  /** Estimates run ahead of the truth, so only a measurement refuses. A commit first keeps the next one short. */
  private async admit(quotas: Accounts, charge: Charge): Promise<void> {
    if (quotas.fits(charge)) return;
    await this.commit();
    await this.updateTrees();
    await quotas.requireRoom(charge, () => this.owner.pacer.pace());
  }

  private async runAndWrite(): Promise<void> {
    if (this.space.delayed.full) await this.space.runRound(this.writeIfOverBudget);
    if (this.running.store.overBudget) await this.unlocked(this.running.store.spillDirtyBlocks());
  }

  /** Tries ever costlier ways to meet a need. Tells whether one did. */
  private async makeRoom(need: SpaceNeed, mayReclaim: boolean): Promise<boolean> {
    const { space } = this;
    const { data, metadata } = space.groups;
    const grow = (): boolean => {
      need.grow(metadata);
      need.grow(data);
      return need.met;
    };
    await this.runAndWrite();
    if (this.commitDue) await this.commit();
    if (data !== metadata) need.grow(data);
    if (!need.met && need.metadataNearlyUsed && space.chunks.hasAmpleRoom(metadata)) need.grow(metadata);
    if (need.met) return true;
    await this.updateTrees();
    if (grow()) return true;
    do {
      await this.freePinned();
      if (need.met) return true;
      await this.running.removeVacantGroups();
      await this.updateTrees();
      if (grow()) return true;
    } while (mayReclaim && !this.inUserTransaction && (await this.state.reclaim(this, need)));
    return false;
  }

  private async freePinned(): Promise<void> {
    const { space } = this;
    if (space.pinnedBytes > 0 || !space.isRecorded) await this.commit();
    if (!this.inUserTransaction) return this.unlocked(space.holds.reads.awaitEarlier());
    // The tree lock stays held, so a new read can only be of the last commit, which knows none of this space.
    await space.holds.reads.awaitEarlier();
    space.recycleData();
    space.recycleBlocks();
  }
}
