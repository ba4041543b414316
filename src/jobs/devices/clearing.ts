import { hasCode } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { MiB } from '../../base/size.js';
import type { FileState } from '../../files/state.js';
import { type Chunk, stripeSize } from '../../format/chunk.js';
import type { BlockGroup } from '../../space/block-group.js';
import type { Space } from '../../space/space.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Member } from '../../volume/member.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { marginOf, usedBytes } from '../../procedures/relocation/room.js';

/** Chunks are made of whole MiB, so this much slack cannot always be won. */
const LEAST_GAIN = MiB;

/** Where the last stripe of a chunk on a device ends, or 0. */
export function endOn({ item }: Member, chunk: Chunk): number {
  return Math.max(
    0,
    ...chunk.stripes.filter(({ deviceId }) => deviceId === item.id).map(({ offset }) => offset + stripeSize(chunk)),
  );
}

/** The groups that would take less of the devices if they were packed. */
function looseGroups(space: Space): BlockGroup[] {
  return space.groups.pools.flatMap((pool) =>
    pool.unreserved - marginOf(space, pool) > LEAST_GAIN
      ? pool.groups.filter(({ offered, length }) => offered > Math.max(length / 1024, LEAST_GAIN / 4))
      : [],
  );
}

/** Moves all chunks off the end of a device, or off all of it. The caller resets the device's `placementLimit`. */
export class Clearing {
  private readonly progress = { done: 0, total: 0 };

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly member: Member,
    private readonly job: Job,
  ) {}

  /** Leaves no chunk past `limit`, now and from now on. */
  async clearFrom(limit: number): Promise<void> {
    const { member } = this;
    const beyond = (space: Space): BlockGroup[] =>
      space.groups.pools.flatMap(({ groups }) => groups.filter(({ chunk }) => endOn(member, chunk) > limit));
    const crosses = ({ chunk }: BlockGroup): boolean =>
      chunk.stripes.some(
        ({ deviceId, offset }) => deviceId === member.item.id && offset < limit && offset + stripeSize(chunk) > limit,
      );
    try {
      await this.relocate(beyond, limit);
    } catch (error) {
      if (!hasCode(error, 'ENOSPC')) throw error;
      // The room may be inside other chunks, or under the one across the limit, which must then move twice.
      await this.relocate(looseGroups, Infinity, true);
      await this.relocate((space) => beyond(space).filter(crosses), Infinity, true);
      await this.relocate(beyond, limit);
    }
    this.job.onProgress?.({ done: this.progress.total, total: this.progress.total });
  }

  /** With `optional`, a group that finds no room stays. */
  private async relocate(pick: (space: Space) => BlockGroup[], limit: number, optional = false): Promise<void> {
    const { progress, job } = this;
    const queue = await this.transactions.write(
      async (writer) => {
        this.member.placementLimit = limit;
        await writer.commit();
        const groups = pick(writer.space);
        progress.total = progress.done + usedBytes(groups);
        return groups.map(({ chunk, used }) => ({ chunk, used }));
      },
      { patient: true, signal: job.signal },
    );
    const chunks = queue.map(({ chunk }) => chunk);
    for (const [index, { chunk, used }] of queue.entries()) {
      const before = progress.done;
      const onMoved = (moved: number): void => {
        progress.done = before + Math.min(moved, used);
        job.onProgress?.({ ...progress });
      };
      try {
        await this.relocator.relocate(chunk, {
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
