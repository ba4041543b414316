import { RangeSet } from '../../base/range-set.js';
import type { Superblock } from '../../format/superblock.js';
import { all } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import type { Member } from '../../volume/member.js';
import { findBadSuperblocks } from '../../volume/superblock-io.js';
import type { Volume } from '../../volume/volume.js';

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

/** What the last scrub of a mount found, and how far it came. */
export class ScrubState {
  readonly positions = new Map<Member, number>();
  counts = new Map<Member, ScrubCounts>();
  /** The addresses that could not be mended. */
  damaged = new RangeSet();
  /** The staleness of each device when a pass over it began, as long as that pass has mended all. */
  readonly resyncing = new Map<Member, number>();
  /** The offsets of superblock copies that were found bad, until a scrub has counted them. */
  readonly badSuperblocks = new Map<Member, Set<number>>();

  constructor(private readonly volume: Volume) {}

  /** Looks for bad superblock copies. Call it before a commit, which mends them and leaves no trace. */
  *noteBadSuperblocks(members: readonly Member[]): Task<void> {
    const { superblock } = this.volume;
    yield* all(members.map((member) => this.noteBadSuperblocksOf(member, superblock)));
  }

  private *noteBadSuperblocksOf(member: Member, superblock: Superblock): Task<void> {
    const found = yield* findBadSuperblocks(member, superblock);
    this.badSuperblocks.set(member, new Set([...(this.badSuperblocks.get(member) ?? []), ...found]));
  }
}
