import { BtrfsError } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode } from '../inode/inode.js';
import { forEachExtent, holdsData } from './extents.js';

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
