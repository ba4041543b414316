// The name of a subvolume: an entry in a directory, and two root refs that vouch for it.
import { corrupt } from '../../base/errors.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import { encodeRootRef } from '../../format/root-item.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import type { Inode, InodeChange } from '../inode/inode.js';
import type { NewName } from './create.js';
import { addEntry, dropEntry, findRootRef } from './entries.js';

/** What a directory entry holds in order to lead to a subvolume. */
export function subvolumeLocation(id: number): Key {
  return Key.of(id, ItemType.ROOT_ITEM, LAST_OFFSET);
}

/** Gives a subvolume a prepared name. The caller saves the directory. */
export function* linkSubvolume(change: InodeChange, { directory, name, index }: NewName, id: number): Task<void> {
  const editor = new Editor(change.forest.root);
  const ref = encodeRootRef({ directory: directory.id, index, name });
  yield* editor.put(Key.of(directory.subvolume.id, ItemType.ROOT_REF, id), ref);
  yield* editor.put(Key.of(id, ItemType.ROOT_BACKREF, directory.subvolume.id), ref);
  yield* addEntry(change, directory, name, index, subvolumeLocation(id), EntryType.DIRECTORY);
}

/** Takes a subvolume's name away. The caller saves the directory. */
export function* unlinkSubvolume(change: InodeChange, directory: Inode, name: Uint8Array, id: number): Task<void> {
  const parent = directory.subvolume.id;
  const ref = yield* findRootRef(change.forest.root, parent, id);
  if (!ref) throw corrupt(`subvolume ${id} has no root ref`);
  const editor = new Editor(change.forest.root);
  yield* editor.delete(Key.of(parent, ItemType.ROOT_REF, id));
  yield* editor.delete(Key.of(id, ItemType.ROOT_BACKREF, parent));
  yield* dropEntry(directory, name, ref.index);
}
