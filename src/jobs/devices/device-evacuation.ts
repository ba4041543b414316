import { hasCode } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { MiB } from '../../base/size.js';
import type { FileState, Writer } from '../../files/state.js';
import { type Chunk, stripeSize } from '../../format/chunk.js';
import type { ChunkUse } from '../../procedures/chunk-uses.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { requiredFreeBytes, usedBytes } from '../../procedures/relocation/group-space.js';
import type { BlockGroup } from '../../space/block-group.js';
import type { Space } from '../../space/space.js';
import { reportProgress } from '../../task/progress.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Member } from '../../volume/member.js';

/** Chunks are made of whole MiB, so this much slack cannot always be won. */
const LEAST_GAIN = MiB;

/** Where the last stripe of a chunk on a device ends, or 0. */
export function lastStripeEnd({ item }: Member, chunk: Chunk): number {
  return Math.max(
    0,
    ...chunk.stripes.filter(({ deviceId }) => deviceId === item.id).map(({ offset }) => offset + stripeSize(chunk)),
  );
}

/** The groups that would take less of the devices if they were packed. */
function underfilledGroups(space: Space): BlockGroup[] {
  return space.groups.pools.flatMap((pool) =>
    pool.unreserved - requiredFreeBytes(space, pool) > LEAST_GAIN
      ? pool.groups.filter(({ offered, length }) => offered > Math.max(length / 1024, LEAST_GAIN / 4))
      : [],
  );
}

/** Moves all chunks off the end of a device, or off all of it. The caller resets the device's `placementLimit`. */
export class DeviceEvacuation {
  private readonly progress = { done: 0, total: 0 };

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly member: Member,
    private readonly job: Job,
  ) {}

  /** Leaves no chunk past `limit`, now and from now on. */
  *clearFrom(limit: number): Task<void> {
    const { member } = this;
    const beyond = (space: Space): BlockGroup[] =>
      space.groups.pools.flatMap(({ groups }) => groups.filter(({ chunk }) => lastStripeEnd(member, chunk) > limit));
    const crosses = ({ chunk }: BlockGroup): boolean =>
      chunk.stripes.some(
        ({ deviceId, offset }) => deviceId === member.item.id && offset < limit && offset + stripeSize(chunk) > limit,
      );
    try {
      yield* this.relocate(beyond, limit);
    } catch (error) {
      if (!hasCode(error, 'ENOSPC')) throw error;
      // The room may be inside other chunks, or under the one across the limit, which must then move twice.
      yield* this.relocate(underfilledGroups, Infinity, true);
      yield* this.relocate((space) => beyond(space).filter(crosses), Infinity, true);
      yield* this.relocate(beyond, limit);
    }
    yield* reportProgress(this.job, this.progress.total, this.progress.total);
  }

  private *select(writer: Writer, pick: (space: Space) => BlockGroup[], limit: number): Task<ChunkUse[]> {
    this.member.placementLimit = limit;
    yield* writer.commit();
    const groups = pick(writer.space);
    this.progress.total = this.progress.done + usedBytes(groups);
    return groups.map(({ chunk, used }) => ({ chunk, used }));
  }

  /** With `optional`, a group that finds no room stays. */
  private *relocate(pick: (space: Space) => BlockGroup[], limit: number, optional = false): Task<void> {
    const { progress, job } = this;
    const wait = { patient: true, signal: job.signal };
    const queue = yield* this.transactions.write((writer) => this.select(writer, pick, limit), wait);
    const chunks = queue.map(({ chunk }) => chunk);
    for (const [index, { chunk, used }] of queue.entries()) {
      const before = progress.done;
      const onMoved = (moved: number): Task<void> => {
        progress.done = before + Math.min(moved, used);
        return reportProgress(job, progress.done, progress.total);
      };
      try {
        yield* this.relocator.relocate(chunk, {
          avoid: chunks.slice(index + 1),
          tight: true,
          signal: job.signal,
          onMoved,
        });
      } catch (error) {
        if (!optional || !hasCode(error, 'ENOSPC')) throw error;
      }
    }
  }
}
