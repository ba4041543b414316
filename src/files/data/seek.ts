import { BtrfsError } from '../../base/errors.js';
import type { MaybePromise } from '../../base/promises.js';
import type { Range } from '../../base/range-list.js';
import { alignUp } from '../../base/size.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode } from '../inode.js';
import { findGaps, forEachExtent, holdsData, isHole } from './extents.js';

/** The next data or hole at or after `offset`, as `lseek` finds it. A preallocated range counts as a hole. */
export async function seekInFile(inode: Inode, offset: number, whence: 'data' | 'hole'): Promise<number> {
  const { size } = inode;
  if (offset >= size) throw new BtrfsError('ENXIO', 'the offset is at or past the end of the file');
  const found = whence === 'data' ? await nextData(inode, offset) : Math.min(await nextHole(inode, offset), size);
  if (whence === 'data' && found >= size) throw new BtrfsError('ENXIO', 'the file has no more data');
  return found;
}

async function nextData(inode: Inode, offset: number): Promise<number> {
  let found = inode.subvolume.pending.get(inode.id)?.segments.from(offset)?.start ?? inode.size;
  await forEachExtent(new Cursor(inode.subvolume.tree), inode.id, offset, found, ({ start, extent }) => {
    if (holdsData(extent)) found = start;
    return !holdsData(extent);
  });
  return Math.max(found, offset);
}

async function nextHole(inode: Inode, offset: number): Promise<number> {
  const { sectorSize } = inode.subvolume.state.superblock;
  const segments = inode.subvolume.pending.get(inode.id)?.segments;
  const cursor = new Cursor(inode.subvolume.tree);
  for (let position = offset; ;) {
    await forEachExtent(cursor, inode.id, position, Infinity, ({ start, end, extent }) => {
      const goesOn = start <= position && holdsData(extent);
      if (goesOn) position = alignUp(end, sectorSize);
      return goesOn;
    });
    const pending = segments?.at(position);
    if (!pending) return position;
    position = pending.end;
  }
}

/** The space that a file takes, as `stat` counts it: its extents, and pending data that will add to them. */
export function allocatedBytes(inode: Inode): MaybePromise<number> {
  const stored = alignUp(inode.item.nbytes, inode.subvolume.state.superblock.sectorSize);
  const pending = inode.subvolume.pending.get(inode.id);
  return pending ? addPending(inode, pending.segments.overlapping(), stored) : stored;
}

async function addPending(inode: Inode, ranges: readonly Range[], bytes: number): Promise<number> {
  const { nbytes } = inode.item;
  for (const { start, end } of ranges) {
    const gaps = nbytes === 0 ? [{ start, end }] : await findGaps(inode, start, end, (extent) => !isHole(extent));
    for (const gap of gaps) bytes += gap.end - gap.start;
  }
  return bytes;
}
