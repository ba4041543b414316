import { BtrfsError, hasCode } from '../../../base/errors.js';
import type { Range } from '../../../base/range-list.js';
import { alignUp, GiB, MiB } from '../../../base/size.js';
import { allocateReserved } from '../../../files/data/extent-writer.js';
import type { Inode } from '../../../files/inode/inode.js';
import { saveInode } from '../../../files/inode/storage.js';
import type { FileChange, Writer } from '../../../files/state.js';
import type { Pool } from '../../../space/block-group.js';
import { checksumCost } from '../../../space/costs.js';
import { SPARE_DATA, spareMetadata, spareSystem } from '../../../space/linux-spare.js';
import { resizeDevice } from '../../../task/device-requests.js';
import { pace } from '../../../task/scheduler.js';
import { ready, type Task } from '../../../task/task.js';

/** A new chunk is this share of its pool, which bounds both the number of chunks and what the last one wastes. */
const DATA_STEP = 1 / 100;
const METADATA_STEP = 1 / 16;

/** Finds space for an import. On a volume that is to be as small as it can be, it grows the one device just in time. */
export class ImportAllocator {
  /** The file data that is known to be on its way. */
  expected = 0;
  /** The subvolumes that have been added to. */
  private readonly roots = new Set<number>();

  constructor(private readonly growing: boolean) {}

  /** Reserves for a step that may add to the subvolume `root`. No commit comes between steps, so none need leave valid files. */
  *reserve(writer: Writer, items: number, root?: number, data = 0): Task<void> {
    const { groups } = writer.space;
    if (root !== undefined) this.roots.add(root);
    for (;;) {
      if (this.growing && data > 0 && groups.data.unreserved < data) yield* this.growData(writer, data);
      try {
        if (root === undefined) return yield* writer.reserve(items);
        return yield* writer.reserveIn(root, items, data, checksumCost(writer.space, data));
      } catch (error) {
        if (!this.growing || writer.hasFailed || !hasCode(error, 'ENOSPC')) throw error;
      }
      yield* this.grow(writer, groups.metadata, sizeOf(groups.metadata) * METADATA_STEP);
    }
  }

  /** Reserves for a step that the quotas have counted already, and makes it. */
  *change(writer: Writer, items: number, work: (change: FileChange) => Task<void>): Task<void> {
    yield* this.reserve(writer, items);
    yield* writer.change(work);
  }

  save(writer: Writer, inode: Inode): Task<void> {
    return this.change(writer, 1, (change) => saveInode(change, inode));
  }

  /** Space for `length` reserved bytes, or for as many as fit in one piece, but at least `least`. */
  *allocate(writer: Writer, length: number, least?: number): Task<Range> {
    const take = (): Task<Range> => allocateReserved(writer.space, writer.reservation, length, least);
    let range: Range;
    try {
      range = yield* take();
    } catch (error) {
      if (!this.growing || !hasCode(error, 'ENOSPC')) throw error;
      yield* this.growData(writer, length);
      range = yield* take();
    }
    this.expected -= range.end - range.start;
    return range;
  }

  /** Leaves what the commit needs, and what Linux needs to mount the volume and change it. */
  *finish(writer: Writer): Task<void> {
    // Quotas learn of an extent only once it is complete, so the last may have passed a limit.
    const { quotas } = writer.running;
    if (quotas) {
      yield* writer.updateTrees();
      for (const root of this.roots) yield* quotas.requireRoom({ root, bytes: 0 }, pace);
    }
    if (!this.growing) return;
    const { space } = writer;
    const { data, metadata, system } = space.groups;
    writer.reservation.release();
    yield* writer.updateTrees();
    space.recycleBlocks();
    const spare = spareMetadata(space);
    if (data.available < SPARE_DATA) yield* this.grow(writer, data, SPARE_DATA);
    if (system.available < spareSystem(space)) yield* this.grow(writer, system, spareSystem(space) - system.available);
    while (metadata.available < spare) yield* this.grow(writer, metadata, spare - metadata.available);
  }

  private growData(writer: Writer, least: number): Task<void> {
    const { data } = writer.space.groups;
    return this.grow(writer, data, Math.max(least, this.expected, sizeOf(data) * DATA_STEP));
  }

  private *grow(writer: Writer, pool: Pool, wanted: number): Task<void> {
    const { space } = writer;
    const length = Math.min(alignUp(Math.max(wanted, MiB), MiB), GiB);
    const [{ device, item }] = space.store.volume.members.values();
    const missing = (length - space.chunks.room(pool)) * pool.profile.copies;
    if (missing > 0) {
      if (device) yield* resizeDevice(device, item.totalBytes + missing);
      const totalBytes = (item.totalBytes += missing);
      yield* writer.upkeep(({ running }) => ready(running.changeSuperblock({ totalBytes })));
    }
    if (!space.chunks.createUpTo(pool, length)) {
      throw new BtrfsError('ENOSPC', 'the device has grown, and still has no room for a chunk');
    }
  }
}

function sizeOf({ groups }: Pool): number {
  return groups.reduce((total, { length }) => total + length, 0);
}
