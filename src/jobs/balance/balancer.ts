import { onAbort, unlessAborted } from '../../base/abort.js';
import { AbortError, BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { ignore } from '../../base/promises.js';
import type { FileState, Writer } from '../../files/state.js';
import { BALANCE_KEY, type BalanceItem, decodeBalanceItem } from '../../format/balance-item.js';
import { Incompat } from '../../format/features.js';
import type { Forest } from '../../transaction/forest.js';
import type { Transactions } from '../../transaction/transactions.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { readChunkUses } from '../../procedures/chunk-uses.js';
import type { ExclusiveJobs } from '../../procedures/exclusive-jobs.js';
import { rareJobs } from '../on-demand.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import type { BalanceRun } from './balance-run.js';
import type { ChunkUse } from './filters.js';

/** How a balance has ended, if not by an error. */
export interface BalanceOutcome {
  readonly selected: readonly ChunkUse[];
  readonly relocated: number;
  readonly paused: boolean;
}

/** The balance that is running. */
interface Active {
  /** Fires for a pause or a cancellation, which take effect once the balance has begun. */
  readonly stop: AbortController;
  /** Fires with the signal of a call that waits for the balance, and ends any wait for a turn. */
  readonly abort: AbortController;
  readonly listeners: Set<Job>;
  pausing: boolean;
  run?: BalanceRun;
  outcome?: Promise<BalanceOutcome>;
}

/** The balance that a volume records as unfinished. */
export async function storedBalance({ root }: Forest): Promise<BalanceItem | undefined> {
  const cursor = new Cursor(root);
  return (await cursor.seek(BALANCE_KEY)) ? decodeBalanceItem(cursor.data) : undefined;
}

/** Starts, pauses, resumes and cancels the balance of a mount. The balance item lives from its start to its end. */
export class Balancer {
  /** Set while the item of a balance that has ended waits to be deleted. */
  concluding = false;
  private active?: Active;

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
  async preview(item: BalanceItem, job: Job): Promise<ChunkUse[]> {
    const { transactions } = this;
    const { requirePossible, selectChunks } = await rareJobs();
    requirePossible(transactions.store.volume, item);
    if (transactions.live && !transactions.user)
      await writeIfWritable(transactions, (writer) => writer.updateTrees(), job);
    return selectChunks(await unlessAborted(readChunkUses(transactions), job.signal), item);
  }

  start(item: BalanceItem, job: Job): Promise<BalanceOutcome> {
    return this.launch(job, false, async (writer) => {
      (await rareJobs()).requirePossible(writer.space.store.volume, item);
      await requireNoPausedBalance(writer.forest);
      return item;
    });
  }

  /** Goes on with the paused balance, or waits for the one that is running. */
  resume(job: Job, patient = false): Promise<BalanceOutcome> {
    if (this.active) return this.follow(this.active, job);
    return this.launch(job, patient, async (writer) => {
      const item = await storedBalance(writer.forest);
      if (!item) throw noBalance();
      const { forResumption, requirePossible } = await rareJobs();
      // A volume that has lost a device meanwhile must not be converted to a profile that needs it.
      requirePossible(writer.space.store.volume, { ...item, force: true });
      return forResumption(item);
    });
  }

  /** Resolves once the running balance has stopped, and keeps its item. */
  async pause(): Promise<void> {
    if (!(await this.halt(true))) throw new BtrfsError('EINVAL', 'no balance is running');
  }

  /** Ends the running or the paused balance. */
  async cancel(): Promise<void> {
    const halted = await this.halt(false);
    await this.transactions.write(async (writer) => {
      if (this.active) return;
      if (await storedBalance(writer.forest)) await conclude(writer);
      else if (!halted) throw noBalance();
    });
  }

  private async halt(pausing: boolean): Promise<boolean> {
    const { active } = this;
    if (!active) return false;
    // Called from within a transaction, this gives EBUSY where waiting for the balance would never end.
    await this.transactions.exclusively(async () => {
      active.pausing = pausing && !active.stop.signal.aborted;
      active.stop.abort();
    });
    await active.outcome?.catch(ignore);
    return true;
  }

  private async launch(
    job: Job,
    patient: boolean,
    choose: (writer: Writer) => Promise<BalanceItem>,
  ): Promise<BalanceOutcome> {
    throwIfAborted(job.signal);
    return this.jobs.run('a balance', () => {
      const active: Active = {
        stop: new AbortController(),
        abort: new AbortController(),
        listeners: new Set(),
        pausing: false,
      };
      this.active = active;
      active.outcome = this.carryOut(active, patient, choose).finally(() => (this.active = undefined));
      return this.follow(active, job);
    });
  }

  private async follow(active: Active, job: Job): Promise<BalanceOutcome> {
    const { signal } = job;
    const cancel = (): void => {
      active.stop.abort(signal?.reason);
      active.abort.abort(signal?.reason);
    };
    throwIfAborted(signal);
    const stopWatching = signal && onAbort(signal, cancel);
    active.listeners.add(job);
    try {
      return await (active.outcome as Promise<BalanceOutcome>);
    } finally {
      stopWatching?.();
    }
  }

  private async carryOut(
    active: Active,
    patient: boolean,
    choose: (writer: Writer) => Promise<BalanceItem>,
  ): Promise<BalanceOutcome> {
    const { transactions } = this;
    const { signal } = active.abort;
    const { BalanceRun, beginBalance } = await rareJobs();
    const { item, selected } = await transactions.write(async (writer) => beginBalance(writer, await choose(writer)), {
      patient,
      signal,
    });
    const onProgress: Job['onProgress'] = (progress) => active.listeners.forEach((job) => job.onProgress?.(progress));
    const run = (active.run = new BalanceRun(transactions, this.relocator, item, {
      signal: active.stop.signal,
      onProgress,
    }));
    try {
      await run.run(selected);
      await transactions.write(conclude, { patient: true, signal });
      return { selected, relocated: run.relocated, paused: false };
    } catch (error) {
      const unmountedOrReadOnly = !transactions.live && transactions.failure === undefined;
      if (unmountedOrReadOnly || (active.pausing && error instanceof AbortError)) {
        if (transactions.live) await this.lastStep((writer) => writer.commit(), signal);
        return { selected, relocated: run.relocated, paused: true };
      }
      this.concluding = true;
      await this.lastStep(conclude, signal, () => (this.concluding = false));
      throw error;
    }
  }

  /** A step that must run in any case. An aborted call does not wait for its turn: later writers queue behind it. */
  private async lastStep(work: (writer: Writer) => Promise<void>, signal: AbortSignal, then = ignore): Promise<void> {
    const { transactions } = this;
    const mustQueue = transactions.gate.held;
    const step = transactions
      .write(work, { patient: true })
      .catch((error) => transactions.background.report('ending a balance', error))
      .finally(then);
    await (mustQueue ? unlessAborted(step, signal).catch(ignore) : step);
  }
}

function noBalance(): BtrfsError {
  return new BtrfsError('EINVAL', 'no balance is running or paused');
}

/** Refuses a job that would get in the way of a balance that is to go on. */
export async function requireNoPausedBalance(forest: Forest): Promise<void> {
  if (await storedBalance(forest)) throw new BtrfsError('EBUSY', 'a balance is paused: resume it or cancel it first');
}

async function conclude(writer: Writer): Promise<void> {
  const { space, forest, running } = writer;
  await new Editor(forest.root).deleteRange(BALANCE_KEY, BALANCE_KEY);
  // The commit sets them again if a chunk still needs them.
  running.changeSuperblock({ incompat: running.incompat & ~(Incompat.RAID56 | Incompat.RAID1C34) });
  await writer.commit();
  for (const pool of space.groups.pools) pool.keepSafestProfile();
}
