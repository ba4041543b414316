import { corrupt, hasCode } from '../../base/errors.js';
import { GiB, MiB } from '../../base/size.js';
import type { Writer } from '../../files/state.js';
import type { Chunk } from '../../format/chunk.js';
import { ExtentReader, type ExtentRecord } from '../../space/backrefs/extent-reader.js';
import type { BlockGroup } from '../../space/block-group.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import type { Space } from '../../space/space.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { referenceCount } from './extent-records.js';
import { moveExtents } from './move-extents.js';
import { groupOf, shortfallWithout, lackOfSpace, requiredFreeBytes, usedBytes } from './group-space.js';

/** The bounds of one step, for which other writers wait. */
const EXTENTS_PER_STEP = 8192;
const REFS_PER_STEP = 131_072;
const LEAST_DATA_PER_STEP = 64 * MiB;
const MOST_DATA_PER_STEP = 256 * MiB;
/** Each step rewrites the nodes of every snapshot, so it takes this much data for each that the last one rewrote. */
const DATA_PER_NODE = MiB;
const BLOCK_BYTES_PER_STEP = 16 * MiB;
const RECORDS_PER_READ = 64;

/** Where the contents of a block group are to go. */
export interface Destination {
  /** Chunks that will be emptied next, and so are used only if nothing else has room. */
  readonly avoid?: readonly Chunk[];
  /** Makes new chunks no longer than they must be. */
  readonly tight?: boolean;
}

/** Empties and removes one block group, in steps. Each starts from the trees as they are, and leaves them valid. */
export class GroupEvacuation {
  /** The bytes that have left the group. */
  moved = 0;
  private position: number;
  private extentsPerStep = EXTENTS_PER_STEP;
  private dataPerStep = LEAST_DATA_PER_STEP;
  private avoid: readonly Chunk[];
  private closedGroup?: BlockGroup;

  constructor(
    private readonly chunk: Chunk,
    private readonly destination: Destination,
  ) {
    this.position = chunk.start;
    this.avoid = destination.avoid ?? [];
  }

  /** Lets others allocate in the group again, until the next step. Tells whether they could not. */
  reopenGroup(): boolean {
    const { closedGroup } = this;
    this.closedGroup = undefined;
    closedGroup?.setReadOnly(false);
    return closedGroup !== undefined;
  }

  /** `held` says that the group is empty, but that a view or a read may still need it. */
  *step(writer: Writer): Task<'more' | 'held' | 'done'> {
    const { space } = writer;
    yield* writer.updateTrees();
    const group = groupOf(space, this.chunk);
    if (!group) return 'done';
    const upcoming = this.upcoming(group);
    if (this.destination.tight) {
      space.chunks.nextLength = (pool) =>
        pool === group.pool
          ? Math.min(shortfallWithout(space, group) + usedBytes(upcoming), GiB)
          : requiredFreeBytes(space, pool);
    }
    let avoided: BlockGroup[] = [];
    try {
      if (!group.readOnly && !(yield* this.closeGroup(writer, group))) return 'more';
      avoided = this.closeUpcomingGroups(space, group, upcoming);
      return yield* this.advance(writer, group);
    } catch (error) {
      if (!hasCode(error, 'ENOSPC') || writer.hasFailed || avoided.length === 0) throw error;
      this.avoid = [];
      return 'more';
    } finally {
      for (const other of avoided) other.setReadOnly(false);
      space.chunks.nextLength = undefined;
    }
  }

  private upcoming(group: BlockGroup): BlockGroup[] {
    const chunks = new Set(this.avoid);
    return group.pool.groups.filter((other) => other !== group && chunks.has(other.chunk));
  }

  /** Stops allocation in the group, if the rest of the volume can take its contents. Tells whether it has. */
  private *closeGroup(writer: Writer, group: BlockGroup): Task<boolean> {
    const { space } = writer;
    const missing = (): number => shortfallWithout(space, group) - space.chunks.room(group.pool);
    if (missing() > 0) {
      yield* writer.commit();
      yield* writer.unlocked(space.holds.reads.awaitEarlier());
      yield* writer.upkeep(() => writer.running.removeVacantGroups());
      yield* writer.updateTrees();
      if (!groupOf(space, this.chunk)) return false;
      if (missing() > 0) throw lackOfSpace(missing(), group.pool);
    }
    group.setReadOnly(true);
    this.closedGroup = group;
    if (this.ensureCommitSpace(space, group)) return true;
    this.reopenGroup();
    throw lackOfSpace(Math.max(requiredFreeBytes(space, group.pool), MiB), group.pool);
  }

  /** Makes sure that a commit finds its blocks outside the closed groups, and that the pool keeps a group. */
  private ensureCommitSpace(space: Space, { pool }: BlockGroup): boolean {
    const lack = (): number =>
      Math.max(requiredFreeBytes(space, pool) - pool.unreserved, Number(pool.groups.every(({ readOnly }) => readOnly)));
    while (lack() > 0) if (!space.allocator.grow(pool, lack())) return false;
    return true;
  }

  private closeUpcomingGroups(space: Space, group: BlockGroup, upcoming: readonly BlockGroup[]): BlockGroup[] {
    const avoided = upcoming.filter(({ readOnly }) => !readOnly);
    for (const other of avoided) other.setReadOnly(true);
    if (shortfallWithout(space, group) <= space.chunks.room(group.pool) && this.ensureCommitSpace(space, group))
      return avoided;
    for (const other of avoided) other.setReadOnly(false);
    return [];
  }

  private *advance(writer: Writer, group: BlockGroup): Task<'more' | 'held' | 'done'> {
    const records = yield* this.nextRecords(writer.space, group);
    if (records.length > 0) {
      yield* this.move(writer, records);
      return 'more';
    }
    if (group.used > 0 && this.position === group.start)
      throw corrupt(`the block group at ${group.start} counts extents that it does not have`);
    this.position = group.start;
    if (!group.vacant) yield* writer.commit();
    if (group.used > 0) return 'more';
    if (!groupOf(writer.space, this.chunk)) return 'done';
    if (!group.vacant) {
      const { holds, pinnedBytes } = writer.space;
      if (pinnedBytes > 0 || holds.within(group.start, group.end).length > 0) return 'held';
      throw corrupt(`the block group at ${group.start} is empty, but not all of it is listed as free`);
    }
    yield* writer.upkeep(() => removeGroup(writer.space, group));
    return 'done';
  }

  private *nextRecords(space: Space, group: BlockGroup): Task<ExtentRecord[]> {
    const reader = new ExtentReader(space.trees.extent, space);
    const records: ExtentRecord[] = [];
    let [position, refs, share] = [this.position, 0, 0];
    for (;;) {
      const more = position < group.end ? yield* reader.within(position, group.end, RECORDS_PER_READ) : [];
      if (more.length === 0) return records;
      for (const record of more) {
        position = record.address + record.length;
        refs += referenceCount(record);
        share += record.length / (record.level === DATA_LEVEL ? this.dataPerStep : BLOCK_BYTES_PER_STEP);
        if (records.push(record) >= this.extentsPerStep || refs >= REFS_PER_STEP || share >= 1) return records;
      }
    }
  }

  /** Where space is short, steps get smaller. One of a single extent may use all of the global reserve. */
  private *move(writer: Writer, records: readonly ExtentRecord[]): Task<void> {
    try {
      const { all, nodes } = yield* moveExtents(writer, records, records.length > 1 ? Purpose.DROP_TREE : 0);
      this.dataPerStep = Math.min(Math.max(nodes * DATA_PER_NODE, LEAST_DATA_PER_STEP), MOST_DATA_PER_STEP);
      const last = records[records.length - 1];
      if (all) this.position = last.address + last.length;
      for (const { length, level } of records) if (all || level === DATA_LEVEL) this.moved += length;
      this.extentsPerStep = Math.min(Math.ceil(this.extentsPerStep * 1.25), EXTENTS_PER_STEP);
    } catch (error) {
      if (!hasCode(error, 'ENOSPC') || writer.hasFailed || records.length === 1) throw error;
      this.extentsPerStep = Math.ceil(records.length / 3);
    }
  }
}

function* removeGroup({ chunks, trees }: Space, group: BlockGroup): Task<void> {
  yield* chunks.save(trees);
  yield* chunks.remove(trees, group);
}
