import { RangeSet } from '../../base/range-set.js';
import { KiB } from '../../base/size.js';
import type { InodeId, NotedInode } from './open-files.js';

const SMALL_WRITE = 64 * KiB;
/** Autodefrag joins the extents that are shorter than this. */
export const SMALL_EXTENT = 128 * KiB;
/** A file waits for this many, since the first fsync after each defrag must commit. */
const WRITES_WORTH_MENDING = 16;
/** Past this many separate ranges, new ones are ignored until the old ones have been taken. */
const MOST_RANGES = 16_384;

/** Where small writes have cut up a file. */
export interface CutFile extends InodeId {
  readonly ranges: RangeSet;
  writes: number;
  rangesAdded: number;
}

/** Remembers small writes for autodefrag. */
export class SmallWrites {
  private readonly files = new Map<string, CutFile>();
  private ranges = 0;

  /** Call it before the write changes the file's size. */
  note({ subvolume, id, item }: NotedInode, offset: number, length: number): void {
    if (length >= SMALL_WRITE || (offset === 0 && length >= item.size) || this.ranges >= MOST_RANGES) return;
    const name = `${subvolume.id}:${id}`;
    let file = this.files.get(name);
    if (!file)
      this.files.set(
        name,
        (file = { root: subvolume.id, inode: id, ranges: new RangeSet(), writes: 0, rangesAdded: 0 }),
      );
    const [start, end] = [Math.max(offset - SMALL_EXTENT, 0), offset + length + SMALL_EXTENT];
    if (!file.ranges.overlaps(start, end)) {
      file.rangesAdded++;
      this.ranges++;
    }
    file.ranges.add(start, end);
    file.writes++;
  }

  /** Removes and gives the files that are worth mending. If there is no room for more, it forgets the others. */
  take(): CutFile[] {
    const full = this.ranges >= MOST_RANGES;
    const taken: CutFile[] = [];
    for (const [name, file] of this.files) {
      if (file.writes >= WRITES_WORTH_MENDING) taken.push(file);
      else if (!full) continue;
      this.files.delete(name);
      this.ranges -= file.rangesAdded;
    }
    return taken;
  }
}
