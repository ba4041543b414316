import type { SmallWrites } from '../files/memory/small-writes.js';
import type { FileChange, FileState, Writer } from '../files/state.js';
import { Balancer } from '../jobs/balance/balancer.js';
import type { Defragmenter } from '../jobs/defrag/defragmenter.js';
import { Discarder } from '../jobs/discard/discarder.js';
import { Reclaimer } from '../jobs/reclaim/reclaimer.js';
import type { Cleaner } from '../procedures/drop/cleaner.js';
import type { ExclusiveJobs } from '../procedures/exclusive-jobs.js';
import { dropRelocationLeftovers } from '../procedures/relocation/leftovers.js';
import type { Relocator } from '../procedures/relocation/relocator.js';
import { storedBalance } from '../procedures/stored-balance.js';
import { OnDemand } from '../task/on-demand.js';
import { unmetered } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { MountQueues } from '../transaction/mount-queues.js';
import type { SpaceNeed } from '../transaction/space-need.js';
import type { Transactions } from '../transaction/transactions.js';

/** The code behind `defrag` and `autodefrag`. */
export const defragCode = new OnDemand(() => import('../jobs/defrag/defragmenter.js'));

/** The mount options that concern upkeep. */
export interface MaintenanceSettings {
  readonly discard: boolean;
  readonly autodefrag: boolean;
  readonly hotTrack: boolean;
  /** Percent; 0 for no reclaiming in the background. */
  readonly reclaimThreshold: number;
  readonly skipBalance: boolean;
}

/** The parts of a mount that upkeep works with. */
interface Parts {
  readonly transactions: Transactions<FileState>;
  readonly queues: MountQueues;
  readonly cleaner: Cleaner;
  readonly relocator: Relocator;
  readonly deviceJobs: ExclusiveJobs;
  readonly settings: MaintenanceSettings;
  readonly smallWrites: SmallWrites | undefined;
}

/** The jobs that move, return and defragment the space of a mount, and the events that set them off. */
export class Maintenance {
  readonly balancer: Balancer;
  readonly reclaimer: Reclaimer;
  readonly discarder: Discarder;

  constructor(private readonly parts: Parts) {
    const { transactions, queues, relocator, deviceJobs } = parts;
    this.balancer = new Balancer(transactions, relocator, deviceJobs);
    this.reclaimer = new Reclaimer(
      transactions,
      relocator,
      deviceJobs,
      queues.reclaim,
      () => parts.settings.reclaimThreshold,
    );
    this.discarder = new Discarder(transactions, () => parts.settings.discard);
    transactions.onCommit = () => this.lookForWork();
    transactions.holds.onFreed = (freed) => this.discarder.noteFreed(freed);
  }

  /** The mount has become writable. An unfinished balance goes on once this writer is done. */
  *start(writer: Writer, skipBalance: boolean): Task<void> {
    this.lookForWork();
    yield* dropRelocationLeftovers(writer);
    this.balancer.isResumeDue = !skipBalance && (yield* storedBalance(writer.forest)) !== undefined;
    this.inBackground('resuming the unfinished balance', this.balancer.resumeIfDue());
  }

  /** Looks for work, after a commit or a change of options. */
  lookForWork(): void {
    const { transactions, smallWrites } = this.parts;
    const space = transactions.uncommitted?.running.space;
    this.discarder.noteCommitted();
    if (space) this.reclaimer.queueSparseGroups(space);
    if (space && smallWrites) this.inBackground('autodefrag', this.autodefrag(smallWrites));
  }

  *defragmenter(): Task<Defragmenter> {
    const { transactions, queues, relocator } = this.parts;
    return new (yield* defragCode).Defragmenter(transactions, relocator, queues.autodefrag);
  }

  /** Frees some space for a call that would otherwise be refused. Tells whether it did. */
  *makeRoom(change: FileChange, need: SpaceNeed): Task<boolean> {
    if (this.parts.relocator.stepping) return false;
    return (
      (yield* this.parts.cleaner.step(change)) ||
      this.parts.relocator.reopenGroups() ||
      (yield* this.reclaimer.makeRoom(change, need)) ||
      (yield* this.reclaimer.freeByPacking(change))
    );
  }

  /** If the defragmenter's code cannot be loaded, the small writes wait for the next commit. */
  private *autodefrag(smallWrites: SmallWrites): Task<void> {
    (yield* this.defragmenter()).mend(smallWrites);
  }

  private inBackground(name: string, task: Task<unknown>): void {
    const { scheduler, background } = this.parts.transactions;
    scheduler.background(unmetered(task), (error) => background.report(name, error));
  }
}
