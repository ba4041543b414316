// From a path to what it leads to.
import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import type { DataState } from '../data/state.js';
import type { Entry, Slot } from '../directory/entries.js';
import type { Inode, Subvolume } from '../inode/inode.js';
import { loadInode } from '../inode/storage.js';
import { subvolumeAt } from '../subvolume/create.js';
import type { Follow, PathWalker, Place } from './walk.js';

/** What operations on paths need beside what the data of files does. */
export interface PathState extends DataState {
  readonly paths: PathWalker;
}

/** What a place holds, which must exist. */
export function entryAt({ entry, slashed }: Place): Entry {
  if (!entry) throw new BtrfsError('ENOENT');
  if (slashed && entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  return entry;
}

/** Whether a path ends in an ordinary name, and not at the top or in dots. */
export function isSlot(place: Place): place is Place & Slot {
  return place.name !== undefined;
}

/** What a path leads to, which must exist. */
export function* resolve({ paths }: PathState, path: string, follow: Follow = 'follow'): Task<Entry> {
  return entryAt(yield* paths.locate(path, follow));
}

/** What a path leads to, or nothing where `resolve` would give ENOENT. */
export function* resolveIfPresent({ paths }: PathState, path: string, follow: Follow): Task<Entry | undefined> {
  const place = path === '' ? undefined : yield* paths.locate(path, follow, true);
  return place?.entry && entryAt(place);
}

/** The inode that a path leads to. */
export function* resolveInode({ paths }: PathState, path: string, follow: Follow = 'follow'): Task<Inode> {
  return yield* loadInode(entryAt(yield* paths.locate(path, follow)));
}

/** The subvolume whose top directory a path leads to. */
export function* resolveSubvolume(state: PathState, path: string): Task<Subvolume> {
  return subvolumeAt(yield* resolve(state, path));
}

/** The path of an entry, without symlinks or dots. */
export function pathOf(entry: Entry): string {
  let path = '';
  for (let at = entry; at.parent; at = at.parent) path = `/${at.name}${path}`;
  return path || '/';
}
