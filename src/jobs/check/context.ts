import { throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { RangeSet } from '../../base/range-set.js';
import type { Superblock } from '../../format/superblock.js';
import { reportProgress } from '../../task/progress.js';
import { pace } from '../../task/scheduler.js';
import { DONE, type Task } from '../../task/task.js';
import type { BlockStore } from '../../tree/block-store.js';
import { Findings } from './findings.js';
import type { Recount } from './references.js';

/** What `check` accepts. @public */
export interface CheckOptions extends Job {
  /** Also reads all file data that has checksums, and verifies it. */
  data?: boolean;
  /** On a whole disk, the partition to check. Left out, the only one that is btrfs. */
  partition?: number;
  /** On a whole disk with an MBR, the bytes in a sector: 512, 1024, 2048 or 4096. Needed only where that is unclear. */
  diskSectorSize?: number;
  /** Read tree blocks before they are needed. On by default. */
  readahead?: boolean;
}

/** One reading of a whole volume: what the earlier trees have shown, for judging the later ones. */
export class CheckContext {
  readonly findings = new Findings();
  /** The trees that could not be read in full. Nothing is concluded from what they seem to lack. */
  readonly incomplete = new Set<number>();
  /** What the extent tree lists as allocated. */
  readonly usedByData = new RangeSet();
  readonly usedByTrees = new RangeSet();
  /** The data extents that the fsync log names. The extent tree need not list them yet. */
  readonly usedByLog = new RangeSet();
  /** The reference counts of the tree blocks that have several, by address. */
  readonly sharedBlocks = new Map<number, number>();
  /** The tree blocks whose references name the block itself. */
  readonly fullBackrefs = new Set<number>();
  readonly checksummed = new RangeSet();
  /** What a file has as preallocated, although it has checksums. That is sound if another reference has written it. */
  readonly preallocatedWithChecksums = new RangeSet();
  /** The extents, whole, of which some file has a part as data. */
  readonly writtenExtents = new RangeSet();
  /** The data of which no copy matches its checksum. */
  readonly damagedData = new RangeSet();
  /** Whether a balance is under way, which suspends some rules of sharing. */
  relocating = false;
  private done = 0;

  constructor(
    readonly store: BlockStore,
    readonly superblock: Superblock,
    readonly recount: Recount,
    readonly options: CheckOptions,
  ) {}

  /** Counts bytes as checked. */
  advance(bytes: number): void {
    this.done += bytes;
  }

  /** Heeds cancellation, and now and then reports the progress and lets other work run. */
  *pace(): Task<void> {
    throwIfAborted(this.options.signal);
    const total = this.superblock.bytesUsed;
    const pause = pace();
    if (pause === DONE) return;
    yield* reportProgress(this.options, Math.min(this.done, total), total);
    yield* pause;
  }
}
