import { BtrfsError } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode } from '../inode/inode.js';
import { forEachExtent, holdsData } from './extents.js';

/** The next data or hole at or after `offset`, as `lseek` finds it. A preallocated range counts as a hole. */
export function* seekInFile(inode: Inode, offset: number, whence: 'data' | 'hole'): Task<number> {
  const { size } = inode;
  if (offset >= size) throw new BtrfsError('ENXIO', 'the offset is at or past the end of the file');
  const found = whence === 'data' ? yield* nextData(inode, offset) : Math.min(yield* nextHole(inode, offset), size);
  if (whence === 'data' && found >= size) throw new BtrfsError('ENXIO', 'the file has no more data');
  return found;
}

function* nextData(inode: Inode, offset: number): Task<number> {
  let found = inode.subvolume.pending.get(inode.id)?.segments.from(offset)?.start ?? inode.size;
  yield* forEachExtent(new Cursor(inode.subvolume.tree), inode.id, offset, found, ({ start, extent }) => {
    if (holdsData(extent)) found = start;
    return !holdsData(extent);
  });
  return Math.max(found, offset);
}

function* nextHole(inode: Inode, offset: number): Task<number> {
  const { sectorSize } = inode.subvolume.state.superblock;
  const segments = inode.subvolume.pending.get(inode.id)?.segments;
  const cursor = new Cursor(inode.subvolume.tree);
  for (let position = offset; ;) {
    yield* forEachExtent(cursor, inode.id, position, Infinity, ({ start, end, extent }) => {
      const goesOn = start <= position && holdsData(extent);
      if (goesOn) position = alignUp(end, sectorSize);
      return goesOn;
    });
    const pending = segments?.at(position);
    if (!pending) return position;
    position = pending.end;
  }
}
