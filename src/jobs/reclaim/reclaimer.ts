import { hasCode, isDamage } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { type Chunk, ChunkType } from '../../format/chunk.js';
import type { ExclusiveJobs } from '../../procedures/exclusive-jobs.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { groupOf, shortfallWithout, requiredFreeBytes, usedBytes } from '../../procedures/relocation/group-space.js';
import type { BlockGroup } from '../../space/block-group.js';
import type { Space } from '../../space/space.js';
import { unmetered } from '../../task/scheduler.js';
import type { TaskQueue } from '../../task/task-queue.js';
import type { Task } from '../../task/task.js';
import type { SpaceNeed } from '../../transaction/space-need.js';
import type { Transactions } from '../../transaction/transactions.js';
import { packLeaves } from './pack-leaves.js';

/** Metadata with less than this many margins to spare would soon take a new chunk again. */
const SPARE_MARGINS = 2;
/** With more metadata than this, packing would keep a call waiting for too long. */
const MOST_PACKED = 64 * MiB;

/** Gives device space back by emptying block groups into others of their type. */
export class Reclaimer {
  /** How many groups it has relocated. */
  relocated = 0;
  /** The count of changes when leaves were last packed. */
  private packedAt = -Infinity;
  private readonly queued = new Set<Chunk>();
  private readonly lastUse = new WeakMap<Chunk, number>();

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly jobs: ExclusiveJobs,
    private readonly queue: TaskQueue,
    private readonly threshold: () => number,
  ) {}

  /** Queues the groups whose use has fallen, and is below the threshold. Call it when the trees equal a commit. */
  queueSparseGroups(space: Space): void {
    if (this.threshold() === 0) return;
    for (const group of space.groups.within()) {
      const { chunk, used } = group;
      const fell = used < (this.lastUse.get(chunk) ?? 0);
      this.lastUse.set(chunk, used);
      if (!fell || group.readOnly || !this.isSparse(group) || this.queued.has(chunk)) continue;
      this.queued.add(chunk);
      const reclaiming = this.queue.submit(() => unmetered(this.reclaim(chunk)));
      this.transactions.scheduler.background(reclaiming, (error) => this.report(error));
    }
  }

  /**
   * For a call that lacks one type of space while the groups of the other have much to spare: returns one of those to
   * the devices. Tells whether it did.
   */
  *makeRoom(change: FileChange, need: SpaceNeed): Task<boolean> {
    const { space } = change;
    const { data, metadata } = space.groups;
    const [short, other] = need.shortfall(data) > 0 ? [data, metadata] : [metadata, data];
    const spare =
      other === data
        ? other.unreserved - need.data
        : Math.min(-need.shortfall(other), other.unreserved - requiredFreeBytes(space, other));
    const gain = (spare * other.profile.copies) / short.profile.copies;
    if (short === other || gain + space.chunks.room(short) < need.shortfall(short)) return false;
    const fitting = other.groups.filter(({ readOnly, used, available }) => !readOnly && used + available <= spare);
    const [emptiest] = fitting.sort((first, second) => first.used / first.length - second.used / second.length);
    if (!emptiest || other.groups.length === 1) return false;
    try {
      yield* this.relocator.relocateFor(change, emptiest.chunk);
    } catch (error) {
      if (this.transactions.isWritable && (hasCode(error, 'ENOSPC') || hasCode(error, 'EIO'))) return false;
      throw error;
    }
    if (groupOf(space, emptiest.chunk)) return false;
    this.relocated++;
    return true;
  }

  /**
   * The last resort of a small volume, where the room that deletions leave in leaves can be a good part of all space.
   * Tells whether it freed any.
   */
  *freeByPacking(change: FileChange): Task<boolean> {
    const { transactions, relocator } = this;
    const { store, groups } = change.space;
    const before = usedBytes(groups.metadata.groups);
    // A pass reads every leaf, so each is paid for by as many changes as there are blocks.
    if (before > MOST_PACKED || store.changes - this.packedAt < before / store.nodeSize) return false;
    const pack = (inner: Writer): Task<void> => relocator.step(inner, () => packLeaves(inner));
    try {
      yield* change.unlocked(transactions.writeHoldingGate(pack));
    } catch (error) {
      if (!transactions.isWritable || !(hasCode(error, 'ENOSPC') || isDamage(error))) throw error;
    }
    yield* change.commit();
    this.packedAt = store.changes;
    return usedBytes(groups.metadata.groups) < before;
  }

  /** A group that finds no room stays as it is, which is no failure. */
  private report(error: unknown): void {
    const { abortCause, background } = this.transactions;
    if (!hasCode(error, 'ENOSPC') || error === abortCause) background.report('reclaiming a block group', error);
  }

  /** An empty group is left to the commit, which deletes it. */
  private isSparse({ chunk, used, length }: BlockGroup): boolean {
    return chunk.type !== ChunkType.SYSTEM && used > 0 && 100 * used < this.threshold() * length;
  }

  private *reclaim(chunk: Chunk): Task<void> {
    const proceed = ({ space }: Writer, moved: number): boolean => {
      const group = groupOf(space, chunk);
      if (this.jobs.running !== undefined) return false;
      if (moved > 0) return true;
      return (
        group !== undefined &&
        this.isSparse(group) &&
        shortfallWithout(space, group) + SPARE_MARGINS * requiredFreeBytes(space, group.pool) <= 0
      );
    };
    try {
      if (!(yield* this.relocator.relocate(chunk, { tight: true, proceed }))) return;
      this.relocated++;
      yield* this.transactions.write((writer) => writer.commit(), { patient: true });
    } finally {
      this.queued.delete(chunk);
    }
  }
}
