import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { DONE, type Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Cursor } from '../../tree/cursor.js';
import type { DataChange, DataWriter } from '../data/state.js';
import { removeInodeRef, seekInodeRef } from '../inode/inode-refs.js';
import { type Inode, requireRemovable } from '../inode/inode.js';
import { loadInode, saveModified } from '../inode/storage.js';
import { dropEntry, isSubvolumeTop, searchIndex, type Slot } from './entries.js';
import { dropLink } from './orphans.js';

/** The two items of the entry, the directory, the inode, and an orphan item. */
export const REMOVE_ITEMS = 5;

/** A name that has been checked and may be taken away. */
export interface Removal {
  readonly directory: Inode;
  readonly inode: Inode;
  readonly name: Uint8Array;
  readonly text: string;
}

/** Removes a name of an inode. The caller counts the link and saves both. */
export function* removeName(directory: Inode, name: Uint8Array, inode: Inode): Task<void> {
  yield* dropEntry(directory, name, yield* removeInodeRef(inode.subvolume.tree, inode.id, directory.id, name));
}

/** Removes the entry that leads to a file or an empty directory, and counts off that link. */
export function* unlinkInode(change: DataChange, { directory, inode, name, text }: Removal): Task<void> {
  if (inode.isPlaceholder) yield* dropEntry(directory, name, yield* searchIndex(directory, text));
  else yield* removeName(directory, name, inode);
  yield* saveModified(change, directory);
  if (!inode.isPlaceholder) yield* dropLink(change, inode);
}

/** Reads what the removal of a name begins with, so that damage there refuses the call and aborts nothing. */
export function probeName(directory: Inode, { name, text }: Slot, inode: Inode): Task<unknown> {
  if (inode.isPlaceholder) return searchIndex(directory, text);
  return isSubvolumeTop(inode) ? DONE : seekInodeRef(new Cursor(inode.subvolume.tree), inode.id, directory.id, name);
}

/** Checks that a name exists and may be taken away. It changes nothing. */
export function* prepareRemoval(slot: Slot): Task<Removal> {
  const { entry, name, text } = slot;
  if (!entry) throw new BtrfsError('ENOENT');
  const directory = yield* loadInode(slot.directory);
  const inode = yield* loadInode(entry);
  requireRemovable(directory, inode);
  yield* probeName(directory, slot, inode);
  return { directory, inode, name, text };
}

/** Removes a name of anything but a directory. */
export function* unlinkAt(writer: DataWriter, slot: Slot): Task<void> {
  const removal = yield* prepareRemoval(slot);
  if (slot.entry?.type === EntryType.DIRECTORY) throw new BtrfsError('EISDIR');
  yield* writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  yield* writer.change((change) => unlinkInode(change, removal));
}
