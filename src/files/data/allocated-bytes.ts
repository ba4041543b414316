import type { Range } from '../../base/range-list.js';
import { alignUp } from '../../base/size.js';
import { ready, type Task } from '../../task/task.js';
import type { Inode } from '../inode/inode.js';
import { findGaps, isHole } from './extents.js';

/** The space that a file takes, as `stat` counts it: its extents, and pending data that will add to them. */
export function allocatedBytes(inode: Inode): Task<number> {
  const stored = alignUp(inode.item.nbytes, inode.subvolume.state.superblock.sectorSize);
  const pending = inode.subvolume.pending.get(inode.id);
  return pending ? addPending(inode, pending.segments.overlapping(), stored) : ready(stored);
}

function* addPending(inode: Inode, ranges: readonly Range[], bytes: number): Task<number> {
  const { nbytes } = inode.item;
  for (const { start, end } of ranges) {
    const gaps = nbytes === 0 ? [{ start, end }] : yield* findGaps(inode, start, end, (extent) => !isHole(extent));
    for (const gap of gaps) bytes += gap.end - gap.start;
  }
  return bytes;
}
