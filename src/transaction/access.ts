// How the layers above read and change the trees. `S` is what they keep about one forest.
import type { Timestamp } from '../base/environment.js';
import type { ChargeEffects } from '../space/quota/accounts.js';
import type { Reservation } from '../space/reservation.js';
import type { Space } from '../space/space.js';
import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Forest } from './forest.js';
import type { RunningTransaction } from './running.js';

/** One call's turn as the only writer. This much it may do in any of its phases. */
export interface Turn<S> {
  readonly state: S;
  readonly running: RunningTransaction;
  readonly space: Space;
  readonly forest: Forest;
  readonly reservation: Reservation;
  readonly generation: number;
  /** The time of this call. */
  readonly now: Timestamp;
  /** Inside a user transaction nothing becomes durable, and nothing committed is overwritten. */
  readonly inUserTransaction: boolean;
  /** Runs work that is the transaction's and not this call's. It needs no reservation, and its failure aborts. */
  upkeep<R>(work: (change: Change<S>) => Task<R>): Task<R>;
  /** Waits for I/O, letting readers in unless they would see half a change. Other writers still wait. */
  unlocked<R>(waiting: Task<R>): Task<R>;
  /** Keeps delayed refs and dirty blocks within their budgets. It neither writes back nor commits. */
  enforceBudgets(): Task<void>;
  /** Brings the trees up to date with all that was accepted: file data, delayed refs, block groups and roots. */
  updateTrees(): Task<void>;
  /**
   * Makes everything so far durable. Inside a user transaction it only writes file data back. With `always`,
   * superblocks are written even if nothing has changed.
   */
  commit(always?: boolean): Task<void>;
}

/**
 * A writer that has no change under way: it validates, reserves, and then calls `change`. Until then a failure is a
 * mere refusal. It may do all that again for each step of a longer call.
 */
export interface Handle<S> extends Turn<S> {
  /** An `Access` that wraps another may put a narrower picture of the same forest here, before the call's work begins. */
  state: S;
  /** Whether a change has failed, which aborts the transaction. Such a failure must not be caught. */
  readonly hasFailed: boolean;
  /** Set by a call that owns its user transaction, and rolls it back on any failure. A failed change then needs no abort. */
  rollsBackOnFailure: boolean;
  /**
   * Reserves for changing this many items, and the given bytes beside, in place of any earlier reservation; or fails
   * with ENOSPC. It may write back, run delayed refs and commit, so cursors do not outlive it.
   */
  reserve(items: number, purpose?: number, data?: number, metadata?: number): Task<void>;
  /**
   * Like `reserve`, for a call that adds to the subvolume `root`, and so must also fit its quota groups or fail with
   * EDQUOT. `effects` has what else the call does to them.
   */
  reserveIn(root: number, items: number, data?: number, metadata?: number, effects?: ChargeEffects): Task<void>;
  /** Makes the change that has just been reserved for. Any failure in it aborts the transaction. */
  change<R>(work: (change: Change<S>) => Task<R>): Task<R>;
}

/** The right to change trees. It cannot reserve, since a change that has begun can no longer be refused. */
export interface Change<S> extends Turn<S> {
  /**
   * Between the steps of a long change, where the trees are valid though the call is not done: keeps memory in bounds
   * and makes room for more items. If it finds none, the change goes on in what space is left.
   */
  checkpoint(items: number): Task<void>;
  /** Runs upkeep at a point where readers may see the change as far as it has come. */
  interlude<R>(work: (change: Change<S>) => Task<R>): Task<R>;
}

/** How a call waits for its turn. */
export interface WaitOptions {
  /** Ends the wait with an `AbortError`. The work then never runs. */
  readonly signal?: AbortSignal;
  /** For background work and a job's later steps, which wait for a user transaction however long that takes. */
  readonly patient?: boolean;
}

/** The way to the trees: of the mount as a whole, or of a user transaction. `work` must not run a caller's code. */
export interface Access<S> {
  /** Drives the tasks that these calls give. */
  readonly scheduler: Scheduler;
  /** Runs beside other readers, and sees no half of a change. */
  read<R>(work: (state: S) => Task<R>, signal?: AbortSignal): Task<R>;
  /** Runs alone among writers. */
  write<R>(work: (handle: Handle<S>) => Task<R>, wait?: WaitOptions): Task<R>;
}
