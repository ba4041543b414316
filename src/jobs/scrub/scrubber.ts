import { RangeSet } from '../../base/range-set.js';
import type { FileState } from '../../files/state.js';
import type { Superblock } from '../../format/superblock.js';
import { ExclusiveJobs } from '../../procedures/exclusive-jobs.js';
import type { SweepOptions } from '../../procedures/sweep/sweep.js';
import { all } from '../../task/concurrency.js';
import { InFlight } from '../../task/locks.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Member } from '../../volume/member.js';
import { findBadSuperblocks } from '../../volume/superblock-io.js';
import { rareJobs } from '../on-demand.js';

const SCRUB = 'a scrub';

/** What a scrub found. Errors are counted in sectors, tree blocks and superblocks, once for each bad copy. @public */
export interface ScrubCounts {
  /** The bytes in use that were read, in every copy, but without parity. */
  bytes: number;
  /** Of those, the bytes that have no checksum. */
  unverifiedBytes: number;
  /** Bytes of the devices that were passed over, as the trees that describe them are damaged beyond repair. */
  skippedBytes: number;
  /**
   * Parity that disagreed with data that has no checksums. It is no error of a device: preallocated space and power
   * cuts leave it so. A scrub that repairs computes it anew.
   */
  mismatches: number;
  /** Errors that were mended. */
  corrected: number;
  /** Errors whose right bytes were found but not written: repair was off, the mount is read-only, or the write failed. */
  correctable: number;
  /** Errors whose right bytes were not found. */
  uncorrectable: number;
}

export interface ScrubSettings extends SweepOptions {
  readonly repair: boolean;
  /** Device ids; all that are present if it is left out. */
  readonly devices?: readonly number[];
  /** True for the positions of the last scrub of this mount. */
  readonly resume: boolean | Readonly<Record<number, number>>;
}

export function noCounts(): ScrubCounts {
  return {
    bytes: 0,
    unverifiedBytes: 0,
    skippedBytes: 0,
    mismatches: 0,
    corrected: 0,
    correctable: 0,
    uncorrectable: 0,
  };
}

/** The scrubs of one mount. It remembers how far the last one came. */
export class Scrubber {
  /** A scrub and a replacement exclude each other. */
  readonly jobs = new ExclusiveJobs();
  /** The writes of either, which take no lock. A read-only remount waits for them. */
  readonly writes = new InFlight();
  readonly positions = new Map<Member, number>();
  counts = new Map<Member, ScrubCounts>();
  /** The addresses that could not be mended. */
  damaged = new RangeSet();
  /** The staleness of each device when a pass over it began, as long as that pass has mended all. */
  readonly mending = new Map<Member, number>();
  /** The offsets of superblock copies that were found bad, until a scrub has counted them. */
  readonly badSuperblocks = new Map<Member, Set<number>>();

  constructor(private readonly transactions: Transactions<FileState>) {}

  get running(): boolean {
    return this.jobs.running === SCRUB;
  }

  run(settings: ScrubSettings): Task<void> {
    return this.jobs.run(SCRUB, () => this.runPass(settings));
  }

  /** Looks for bad superblock copies. Call it before a commit, which mends them and leaves no trace. */
  *noteBadSuperblocks(members: readonly Member[]): Task<void> {
    const { superblock } = this.transactions.store.volume;
    yield* all(members.map((member) => this.noteBadSuperblocksOf(member, superblock)));
  }

  /** Runs a write of a sweep and gives its result, or nothing if the mount has become read-only. */
  *ifWritable<R>(write: () => Task<R>): Task<R | undefined> {
    if (!this.writable) return undefined;
    this.writes.enter();
    try {
      return yield* write();
    } finally {
      this.writes.leave();
    }
  }

  /** A user transaction that is being rolled back has no live trees for a moment. */
  get writable(): boolean {
    const { isWritable, openTransaction, abortCause } = this.transactions;
    return abortCause === undefined && (isWritable || openTransaction !== undefined);
  }

  private *runPass(settings: ScrubSettings): Task<void> {
    const { ScrubPass } = yield* rareJobs;
    yield* new ScrubPass(this.transactions, this).run(settings);
  }

  private *noteBadSuperblocksOf(member: Member, superblock: Superblock): Task<void> {
    const found = yield* findBadSuperblocks(member, superblock);
    this.badSuperblocks.set(member, new Set([...(this.badSuperblocks.get(member) ?? []), ...found]));
  }
}
