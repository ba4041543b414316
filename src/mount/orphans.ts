import { hasCode, isDamage } from '../base/errors.js';
import { ignore } from '../base/promises.js';
import { cleanOrphan, listOrphans } from '../files/directory/orphans.js';
import type { Writer } from '../files/state.js';
import { listSubvolumeIds } from '../files/subvolume/list.js';
import { LAST_OFFSET, LAST_TYPE, ObjectId } from '../format/constants.js';
import { Key } from '../format/key.js';
import { scan } from '../tree/cursor.js';

/** Deletes the files that a crash has left without names. A full or damaged subvolume must still mount, and keeps them. */
export async function cleanAllOrphans(writer: Writer, warn: (warning: string) => void): Promise<void> {
  for (const root of [ObjectId.FS_TREE, ...(await listSubvolumeIds(writer.forest))]) {
    try {
      await cleanOrphansOf(writer, root);
    } catch (error) {
      if (writer.hasPartialChange || !(isDamage(error) || hasCode(error, 'ENOSPC'))) throw error;
      if (error.code !== 'ENOSPC') warn(`subvolume ${root} is damaged, and may keep deleted files: ${error.reason}`);
    }
  }
}

async function cleanOrphansOf(writer: Writer, root: number): Promise<void> {
  writer.markWhole();
  const subvolume = await writer.state.subvolume(root);
  const { tree } = subvolume;
  // It may be the parent of a send.
  if (tree.item.readOnly) return;
  for (const id of await listOrphans(tree)) {
    // Damage that is met halfway through a deletion would abort the transaction.
    await scan(tree, Key.of(id, 0, 0), Key.of(id, LAST_TYPE, LAST_OFFSET), ignore);
    await cleanOrphan(writer, subvolume, id);
    writer.markWhole();
    await writer.enforceBudgets();
  }
}
