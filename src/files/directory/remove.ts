import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { Purpose } from '../../transaction/space-need.js';
import { dropEntry, isSubvolumeTop, searchIndex } from './entries.js';
import { type Inode, loadInode, requireRemovable, saveModified } from '../inode/inode.js';
import { removeInodeRef } from '../inode/inode-refs.js';
import { dropLink } from './orphans.js';
import { entryAt, locate, type Location } from '../path/walk.js';
import type { Writer } from '../state.js';
import { deleteSubvolumeAt } from '../subvolume/delete.js';

/** The two items of the entry, the directory, the inode, and an orphan item. */
export const REMOVE_ITEMS = 5;

/** Removes a name of an inode. The caller counts the link and saves both. */
export async function removeName(directory: Inode, name: Uint8Array, inode: Inode): Promise<void> {
  await dropEntry(directory, name, await removeInodeRef(inode.subvolume.tree, inode.id, directory.id, name));
}

/** Removes the entry that leads to a file or an empty directory, and counts off that link. */
export async function unlinkInode(
  writer: Writer,
  directory: Inode,
  name: Uint8Array,
  text: string,
  inode: Inode,
): Promise<void> {
  if (inode.isPlaceholder) await dropEntry(directory, name, await searchIndex(directory, text));
  else await removeName(directory, name, inode);
  await saveModified(writer, directory);
  if (!inode.isPlaceholder) await dropLink(writer, inode);
}

export async function unlink(writer: Writer, path: Location): Promise<void> {
  const place = await locate(writer.state, path, 'never');
  if (!place.name) throw new BtrfsError('EISDIR');
  const entry = entryAt(place);
  if (place.slashed) throw new BtrfsError('EISDIR');
  const directory = await loadInode(place.directory);
  const inode = await loadInode(entry);
  requireRemovable(directory, inode);
  if (entry.type === EntryType.DIRECTORY) throw new BtrfsError('EISDIR');
  await writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  await unlinkInode(writer, directory, place.name, place.text, inode);
}

/** Removes an empty directory. As on Linux, that may be a subvolume. */
export async function removeDirectory(writer: Writer, path: Location): Promise<void> {
  const place = await locate(writer.state, path, 'never');
  if (!place.name) throw new BtrfsError({ '.': 'EINVAL', '..': 'ENOTEMPTY' }[place.text] ?? 'EBUSY');
  if (!place.entry) throw new BtrfsError('ENOENT');
  const directory = await loadInode(place.directory);
  const inode = await loadInode(place.entry);
  requireRemovable(directory, inode);
  if (place.entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  if (inode.item.size > 0) throw new BtrfsError('ENOTEMPTY');
  if (isSubvolumeTop(inode)) return deleteSubvolumeAt(writer, directory, place.name, inode.subvolume);
  await writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  writer.state.directories.clear();
  await unlinkInode(writer, directory, place.name, place.text, inode);
}
