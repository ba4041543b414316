// The next free numbers in a tree.
import { BtrfsError } from '../../base/errors.js';
import { ItemType, LAST_OFFSET, LAST_TYPE, ObjectId } from '../../format/constants.js';
import { FIRST_DIR_INDEX } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';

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

/** The index after the highest in a directory. */
export function* nextDirectoryIndex(tree: Tree, directory: number): Task<number> {
  const cursor = new Cursor(tree);
  const found = yield* cursor.seekAtMost(Key.of(directory, ItemType.DIR_INDEX, LAST_OFFSET));
  return found && cursor.isOn(directory, ItemType.DIR_INDEX) ? successor(cursor.offset, 'index') : FIRST_DIR_INDEX;
}
