import { BtrfsError, reasonOf } from '../base/errors.js';
import type { FileState, Writer } from '../files/state.js';
import type { QuotaManager } from '../jobs/quota/quota-manager.js';
import type { Scrubber } from '../jobs/scrub/scrubber.js';
import type { Cleaner } from '../procedures/drop/cleaner.js';
import type { Sweeps } from '../procedures/sweep/sweeps.js';
import { OnDemand } from '../task/on-demand.js';
import type { Task } from '../task/task.js';
import { Forest } from '../transaction/forest.js';
import type { Transactions } from '../transaction/transactions.js';
import type { MountClaims } from '../volume/claims.js';
import type { Maintenance } from './maintenance.js';
import { requireWritable } from './require-writable.js';
import { cleanAllOrphans } from './orphans.js';
import { removeOldSpaceCache } from './space-cache.js';

/** The code that replays an fsync log. */
export const logReplayCode = new OnDemand(() => import('./replay/replay.js'));

/** The parts that start and stop with writing. */
interface Parts {
  readonly transactions: Transactions<FileState>;
  readonly claims: MountClaims;
  readonly sweeps: Sweeps;
  readonly scrubber: Scrubber;
  readonly quotas: QuotaManager;
  readonly cleaner: Cleaner;
  readonly maintenance: Maintenance;
  warn(warning: string): void;
}

/** Switches a mount between read-only and writable, and finishes what a crash or an unmount has interrupted. */
export class WriteMode {
  /** The first superblock is bad, until a commit has replaced it. */
  usesLaterSuperblock = false;
  private replayFailure?: BtrfsError;

  constructor(private readonly parts: Parts) {}

  /** The replay stays in memory until the mount becomes writable. If it fails, the last commit can still be read. */
  *replayLog(): Task<void> {
    const { logRoot } = this.parts.transactions.store.volume.superblock;
    if (!logRoot) return;
    const { replayLog } = yield* logReplayCode;
    try {
      yield* this.parts.transactions.stage((change) => replayLog(change, logRoot));
    } catch (cause) {
      if (!(cause instanceof BtrfsError)) throw cause;
      const reason = `the fsync log cannot be replayed (${cause.reason})`;
      this.parts.warn(`${reason}, so files are as the last commit has them, and may be stale`);
      const wayOut = 'mount with `readOnly` to see the last commit, or drop the log with `btrfs rescue zero-log`';
      this.replayFailure = new BtrfsError(cause.code, `${reason}: ${wayOut}`, { cause });
    }
  }

  /** The caller keeps writers out. */
  *makeReadOnly(): Task<void> {
    yield* this.parts.transactions.makeReadOnly();
    yield* this.parts.sweeps.writes.awaitIdle();
    this.parts.claims.holdForReading();
  }

  *makeWritable(skipBalance: boolean): Task<void> {
    const { transactions } = this.parts;
    yield* transactions.exclusively(() => this.beginWriting(skipBalance));
    if (transactions.uncommitted?.running.quotas?.groups.foundRescanning) yield* this.finishQuotaRescan();
    this.parts.cleaner.wake();
  }

  private *beginWriting(skipBalance: boolean): Task<void> {
    const { transactions, scrubber, claims } = this.parts;
    const { store } = transactions;
    if (transactions.isWritable) return;
    if (this.replayFailure) throw this.replayFailure;
    yield* requireWritable(new Forest(store, store.volume.superblock));
    if (this.usesLaterSuperblock) {
      yield* scrubber.state.noteBadSuperblocks([...store.volume.members.values()].filter(({ device }) => device));
    }
    try {
      yield* claims.holdForWriting();
      yield* transactions.makeWritable();
      yield* transactions.writeHoldingGate((writer) => this.finishInterruptedWork(writer, skipBalance));
    } catch (error) {
      if (transactions.isWritable) yield* transactions.discardUncommitted();
      claims.holdForReading();
      throw error;
    }
  }

  private *finishInterruptedWork(writer: Writer, skipBalance: boolean): Task<void> {
    if (this.usesLaterSuperblock) yield* writer.commit(true);
    this.usesLaterSuperblock = false;
    yield* removeOldSpaceCache(writer);
    yield* cleanAllOrphans(writer, this.parts.warn);
    yield* this.parts.maintenance.start(writer, skipBalance);
  }

  /** Our commits cannot keep Linux's record of a half-done count true, so it is finished now and not in the background. */
  private *finishQuotaRescan(): Task<void> {
    try {
      yield* this.parts.quotas.rescanIfInconsistent();
    } catch (error) {
      if (!this.parts.transactions.isWritable) throw error;
      this.parts.warn(`the unfinished quota rescan could not go on: ${reasonOf(error)}`);
    }
  }
}
