import { BtrfsError } from '../../base/errors.js';
import { ItemType, LAST_OFFSET, LAST_TYPE, ObjectId } from '../../format/constants.js';
import { FIRST_DIR_INDEX } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import { type RangeClaim, RangeLock } from '../../task/range-lock.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import type { PendingFile } from '../data/pending-file.js';
import type { FileState } from '../state.js';

const REMEMBERED_DIRECTORIES = 4096;

function successor(last: number, what: string): number {
  if (last >= 0 && last < Number.MAX_SAFE_INTEGER) return last + 1;
  throw new BtrfsError('EOVERFLOW', `the next ${what} would be beyond 2^53 - 1`);
}

/** The object id after the highest ordinary one in a tree. */
export function* nextObjectId(tree: Tree): Task<number> {
  const cursor = new Cursor(tree);
  const found = yield* cursor.seekAtMost(Key.of(ObjectId.LAST_FREE, LAST_TYPE, LAST_OFFSET));
  return Math.max(successor(found ? cursor.objectId : 0, 'object id'), ObjectId.FIRST_FREE);
}

/** A tree of files, with what is kept in memory about them. */
export class Subvolume {
  readonly id: number;
  /** The files with data that is not yet in the tree. */
  readonly pending = new Map<number, PendingFile>();
  /** The number for the next new inode, once it is known. Numbers are not used twice while it is remembered. */
  nextInode: number | undefined = undefined;
  private readonly locks = new Map<number, RangeLock>();
  private readonly nextIndexes = new Map<number, number>();

  constructor(
    readonly state: FileState,
    readonly tree: Tree,
  ) {
    this.id = tree.id;
  }

  /** The index for a directory's next entry. It is taken once `noteIndex` is called. */
  *nextIndex(directory: number): Task<number> {
    return this.nextIndexes.get(directory) ?? (yield* this.findNextIndex(directory));
  }

  private *findNextIndex(directory: number): Task<number> {
    const cursor = new Cursor(this.tree);
    const found = yield* cursor.seekAtMost(Key.of(directory, ItemType.DIR_INDEX, LAST_OFFSET));
    return found && cursor.isOn(directory, ItemType.DIR_INDEX) ? successor(cursor.offset, 'index') : FIRST_DIR_INDEX;
  }

  noteIndex(directory: number, index: number): void {
    const { nextIndexes } = this;
    if (nextIndexes.size >= REMEMBERED_DIRECTORIES && !nextIndexes.has(directory)) nextIndexes.clear();
    if (index >= (nextIndexes.get(directory) ?? 0)) nextIndexes.set(directory, index + 1);
  }

  /** Whether anyone holds or awaits a range of this file. */
  isLocked(inode: number): boolean {
    return this.locks.size > 0 && this.locks.has(inode);
  }

  /** Whether a writer holds or awaits a range of this file. */
  isBeingWritten(inode: number): boolean {
    return this.locks.get(inode)?.wantedExclusively ?? false;
  }

  /** Claims a byte range of a file. Await the claim's `waiting` without the tree lock, and always unlock it. */
  lockRange(inode: number, start: number, end: number, exclusive: boolean): RangeClaim {
    let lock = this.locks.get(inode);
    if (!lock) this.locks.set(inode, (lock = new RangeLock()));
    return lock.claim(start, end, exclusive);
  }

  unlockRange(inode: number, claim: RangeClaim): void {
    const lock = this.locks.get(inode);
    lock?.release(claim);
    if (lock?.idle) this.locks.delete(inode);
  }
}
