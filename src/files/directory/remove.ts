import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { removeInodeRef } from '../inode/inode-refs.js';
import { type Inode, loadInode, requireRemovable, saveModified } from '../inode/inode.js';
import { entryAt, locate, type Location } from '../path/walk.js';
import type { Writer } from '../state.js';
import { deleteSubvolumeAt } from '../subvolume/delete.js';
import { dropEntry, isSubvolumeTop, searchIndex } from './entries.js';
import { dropLink } from './orphans.js';

/** The two items of the entry, the directory, the inode, and an orphan item. */
export const REMOVE_ITEMS = 5;

/** Removes a name of an inode. The caller counts the link and saves both. */
export function* removeName(directory: Inode, name: Uint8Array, inode: Inode): Task<void> {
  yield* dropEntry(directory, name, yield* removeInodeRef(inode.subvolume.tree, inode.id, directory.id, name));
}

/** Removes the entry that leads to a file or an empty directory, and counts off that link. */
export function* unlinkInode(
  writer: Writer,
  directory: Inode,
  name: Uint8Array,
  text: string,
  inode: Inode,
): Task<void> {
  if (inode.isPlaceholder) yield* dropEntry(directory, name, yield* searchIndex(directory, text));
  else yield* removeName(directory, name, inode);
  yield* saveModified(writer, directory);
  if (!inode.isPlaceholder) yield* dropLink(writer, inode);
}

export function* unlink(writer: Writer, path: Location): Task<void> {
  const place = yield* locate(writer.state, path, 'never');
  if (!place.name) throw new BtrfsError('EISDIR');
  const entry = entryAt(place);
  if (place.slashed) throw new BtrfsError('EISDIR');
  const directory = yield* loadInode(place.directory);
  const inode = yield* loadInode(entry);
  requireRemovable(directory, inode);
  if (entry.type === EntryType.DIRECTORY) throw new BtrfsError('EISDIR');
  yield* writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  yield* unlinkInode(writer, directory, place.name, place.text, inode);
}

/** Removes an empty directory. As on Linux, that may be a subvolume. */
export function* removeDirectory(writer: Writer, path: Location): Task<void> {
  const place = yield* locate(writer.state, path, 'never');
  if (!place.name) throw new BtrfsError({ '.': 'EINVAL', '..': 'ENOTEMPTY' }[place.text] ?? 'EBUSY');
  if (!place.entry) throw new BtrfsError('ENOENT');
  const directory = yield* loadInode(place.directory);
  const inode = yield* loadInode(place.entry);
  requireRemovable(directory, inode);
  if (place.entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  if (inode.item.size > 0) throw new BtrfsError('ENOTEMPTY');
  if (isSubvolumeTop(inode)) return yield* deleteSubvolumeAt(writer, directory, place.name, inode.subvolume);
  yield* writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  writer.state.directories.clear();
  yield* unlinkInode(writer, directory, place.name, place.text, inode);
}
