import { BtrfsError, hasCode } from '../base/errors.js';
import { loadInode } from '../files/inode/storage.js';
import { resolveSubvolume } from '../files/path/resolve.js';
import type { FileState } from '../files/state.js';
import { defaultSubvolume } from '../files/subvolume/links.js';
import { isSubvolumeId, ObjectId } from '../format/constants.js';
import type { Task } from '../task/task.js';

/** The id of the subvolume that a mount is to show: by its path, by its id, or else the default one. */
export function* findTopSubvolume(state: FileState, wanted: string | number | undefined): Task<number> {
  if (typeof wanted === 'string') {
    try {
      return (yield* resolveSubvolume(state, wanted)).id;
    } catch (error) {
      if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
      throw new BtrfsError(error.code, `the volume has no subvolume at '${wanted}'`);
    }
  }
  const id = wanted === 0 ? ObjectId.FS_TREE : (wanted ?? (yield* defaultSubvolume(state.forest)));
  const tree = isSubvolumeId(id) ? yield* state.forest.find(id) : undefined;
  if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `the volume has no subvolume with the id ${id}`);
  yield* loadInode({ subvolume: state.subvolumes.of(tree), id: ObjectId.FIRST_FREE });
  return id;
}
