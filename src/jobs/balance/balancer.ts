import { onAbort } from '../../base/abort.js';
import { AbortError, BtrfsError, ignore, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { BALANCE_KEY, type BalanceItem } from '../../format/balance-item.js';
import { Incompat } from '../../format/features.js';
import type { ChunkUse } from '../../procedures/chunk-uses.js';
import type { ExclusiveJobs } from '../../procedures/exclusive-jobs.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { noBalance, storedBalance } from '../../procedures/stored-balance.js';
import { fork, unlessAborted, untilEnded } from '../../task/concurrency.js';
import { Future } from '../../task/future.js';
import { OnDemand } from '../../task/on-demand.js';
import { DONE, orElse, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { BalanceRun } from './balance-run.js';

/** The code that carries out a balance. */
export const balanceCode = new OnDemand(() => import('./balance-run.js'));

/** How a balance has ended, if not by an error. */
export interface BalanceOutcome {
  readonly selected: readonly ChunkUse[];
  readonly relocated: number;
  readonly paused: boolean;
}

/** The balance that is running. */
interface RunningBalance {
  /** Fires for a pause or a cancellation, which take effect once the balance has begun. */
  readonly stop: AbortController;
  /** Fires with the signal of a call that waits for the balance, and ends any wait for a turn. */
  readonly abort: AbortController;
  readonly listeners: Set<Job>;
  pausing: boolean;
  run?: BalanceRun;
  readonly outcome: Future<BalanceOutcome>;
}

/** Starts, pauses, resumes and cancels the balance of a mount. The balance item lives from its start to its end. */
export class Balancer {
  /** Set while the item of a balance that has ended waits to be deleted. */
  isEnding = false;
  /** Set while the unfinished balance waits to be resumed in the background. */
  isResumeDue = false;
  private active?: RunningBalance;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly jobs: ExclusiveJobs,
  ) {}

  /** How far the running balance has come, if there is one. */
  get progress(): { relocated: number; done: number; total: number } | undefined {
    const run = this.active?.run;
    return this.active && { relocated: run?.relocated ?? 0, done: 0, total: 0, ...run?.progress };
  }

  /** The chunks that a balance would take now. */
  preview(item: BalanceItem, job: Job): Task<ChunkUse[]> {
    return balanceCode.use(({ previewBalance }) => previewBalance(this.transactions, item, job));
  }

  start(item: BalanceItem, job: Job): Task<BalanceOutcome> {
    return this.launch(job, false, item);
  }

  /** Goes on with the paused balance, or waits for the one that is running. */
  resume(job: Job): Task<BalanceOutcome> {
    const { active } = this;
    return active ? awaitOutcome(active, job, active.outcome) : this.launch(job, false, 'stored');
  }

  /** Goes on with the unfinished balance once no other device job runs, unless it has been ended or paused by then. */
  *resumeIfDue(): Task<void> {
    while (this.isResumeDue && this.jobs.running !== undefined) {
      yield* this.jobs.awaitEnd();
      if (!(yield* this.transactions.read(({ forest }) => storedBalance(forest)))) this.isResumeDue = false;
    }
    if (!this.isResumeDue) return;
    this.isResumeDue = false;
    yield* this.launch({}, true, 'stored');
  }

  /** Ends once the running balance has stopped, and keeps its item. */
  *pause(): Task<void> {
    if (!(yield* this.stopRunning(true))) throw new BtrfsError('EINVAL', 'no balance is running');
  }

  /** Ends the running or the paused balance. */
  *cancel(): Task<void> {
    const wasRunning = yield* this.stopRunning(false);
    yield* this.transactions.write((writer) => this.cancelStored(writer, wasRunning));
  }

  private *cancelStored(writer: Writer, wasRunning: boolean): Task<void> {
    if (this.active) return;
    if (yield* storedBalance(writer.forest)) yield* endBalance(writer);
    else if (!wasRunning) throw noBalance();
  }

  private *stopRunning(pausing: boolean): Task<boolean> {
    const { active, isResumeDue } = this;
    this.isResumeDue = false;
    if (!active) return isResumeDue;
    // Called from within a transaction, this gives EBUSY where waiting for the balance would never end.
    yield* this.transactions.exclusively(() => {
      active.pausing = pausing && !active.stop.signal.aborted;
      active.stop.abort();
      return DONE;
    });
    yield* untilEnded(active.outcome);
    return true;
  }

  private *launch(job: Job, patient: boolean, wanted: BalanceItem | 'stored'): Task<BalanceOutcome> {
    throwIfAborted(job.signal);
    const active: RunningBalance = {
      stop: new AbortController(),
      abort: new AbortController(),
      listeners: new Set(),
      pausing: false,
      outcome: new Future(),
    };
    return yield* this.jobs.run('a balance', () =>
      awaitOutcome(active, job, this.runAsActive(active, patient, wanted)),
    );
  }

  private *runAsActive(active: RunningBalance, patient: boolean, wanted: BalanceItem | 'stored'): Task<BalanceOutcome> {
    this.active = active;
    try {
      active.outcome.resolve(yield* this.runBalance(active, patient, wanted));
    } catch (error) {
      active.outcome.reject(error);
    }
    this.active = undefined;
    return active.outcome.value;
  }

  private *runBalance(active: RunningBalance, patient: boolean, wanted: BalanceItem | 'stored'): Task<BalanceOutcome> {
    const { transactions } = this;
    const { signal } = active.abort;
    const { BalanceRun, beginBalance } = yield* balanceCode;
    const { item, selected } = yield* transactions.write((writer) => beginBalance(writer, wanted), { patient, signal });
    const onProgress: Job['onProgress'] = (progress) => active.listeners.forEach((job) => job.onProgress?.(progress));
    const run = (active.run = new BalanceRun(transactions, this.relocator, item, {
      signal: active.stop.signal,
      onProgress,
    }));
    try {
      yield* run.run(selected);
      yield* transactions.write(endBalance, { patient: true, signal });
      return { selected, relocated: run.relocated, paused: false };
    } catch (error) {
      const unmountedOrReadOnly = !transactions.isWritable && transactions.abortCause === undefined;
      if (unmountedOrReadOnly || (active.pausing && error instanceof AbortError)) {
        if (transactions.isWritable) yield* this.lastStep((writer) => writer.commit(), signal);
        return { selected, relocated: run.relocated, paused: true };
      }
      this.isEnding = true;
      yield* this.lastStep(endBalance, signal, () => (this.isEnding = false));
      throw error;
    }
  }

  /** A step that must run in any case. An aborted call does not wait for its turn: later writers queue behind it. */
  private *lastStep(work: (writer: Writer) => Task<void>, signal: AbortSignal, then = ignore): Task<void> {
    const { transactions } = this;
    const mustQueue = transactions.hasWriter;
    const report = (error: unknown): void => transactions.background.report('ending a balance', error);
    const step = fork(orElse(transactions.write(work, { patient: true }), report));
    step.onEnd(then);
    yield* untilEnded(unlessAborted(step, mustQueue ? signal : undefined));
  }
}

/** Waits for `outcome`. Meanwhile the job hears of the progress, and its signal cancels the balance. */
function* awaitOutcome(active: RunningBalance, job: Job, outcome: Task<BalanceOutcome>): Task<BalanceOutcome> {
  const { signal } = job;
  const cancel = (): void => {
    active.stop.abort(signal?.reason);
    active.abort.abort(signal?.reason);
  };
  throwIfAborted(signal);
  const stopWatching = signal && onAbort(signal, cancel);
  active.listeners.add(job);
  try {
    return yield* outcome;
  } finally {
    stopWatching?.();
  }
}

function* endBalance(writer: Writer): Task<void> {
  yield* writer.upkeep(deleteBalanceItem);
  yield* writer.commit();
  for (const pool of writer.space.groups.pools) pool.keepSafestProfile();
}

function* deleteBalanceItem({ forest, running }: FileChange): Task<void> {
  yield* new Editor(forest.root).deleteRange(BALANCE_KEY, BALANCE_KEY);
  // The commit sets them again if a chunk still needs them.
  running.changeSuperblock({ incompat: running.incompat & ~(Incompat.RAID56 | Incompat.RAID1C34) });
}
