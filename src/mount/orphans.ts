import { hasCode, ignore, isDamage } from '../base/errors.js';
import { cleanOrphan, listOrphans } from '../files/directory/orphans.js';
import type { Writer } from '../files/state.js';
import { listSubvolumeIds } from '../files/subvolume/list.js';
import { LAST_OFFSET, LAST_TYPE, ObjectId } from '../format/constants.js';
import { Key } from '../format/key.js';
import type { Task } from '../task/task.js';
import { scan } from '../tree/cursor.js';

/** Deletes the files that a crash has left without names. A full or damaged subvolume must still mount, and keeps them. */
export function* cleanAllOrphans(writer: Writer, warn: (warning: string) => void): Task<void> {
  for (const root of [ObjectId.FS_TREE, ...(yield* listSubvolumeIds(writer.forest))]) {
    try {
      yield* cleanOrphansOf(writer, root);
    } catch (error) {
      if (writer.hasFailed || !(isDamage(error) || hasCode(error, 'ENOSPC'))) throw error;
      if (error.code !== 'ENOSPC') warn(`subvolume ${root} is damaged, and may keep deleted files: ${error.reason}`);
    }
  }
}

function* cleanOrphansOf(writer: Writer, root: number): Task<void> {
  const subvolume = yield* writer.state.subvolumes.get(root);
  const { tree } = subvolume;
  // It may be the parent of a send.
  if (tree.item.readOnly) return;
  for (const id of yield* listOrphans(tree)) {
    // Damage that is met halfway through a deletion would abort the transaction.
    yield* scan(tree, Key.of(id, 0, 0), Key.of(id, LAST_TYPE, LAST_OFFSET), ignore);
    yield* cleanOrphan(writer, subvolume, id);
    yield* writer.enforceBudgets();
  }
}
