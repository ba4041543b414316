// Finds what would stop the removal of a tree halfway, before anything is removed.

import { getU64 } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { scan } from '../../tree/cursor.js';
import { encodeName, type Entry, isSubvolumeTop, lookup } from '../directory/entries.js';
import { listEntries } from '../directory/listing.js';
import { directoryPath } from '../inode/inode-refs.js';
import { type InodeState, requireRemovable, type Subvolume } from '../inode/inode.js';
import { loadInode } from '../inode/storage.js';
import { requireDeletable } from '../subvolume/delete.js';
import { discoverableSubvolumes, visibleSubvolumePath } from '../subvolume/in-view.js';
import { pathOf } from './resolve.js';

const NAMES_PER_STEP = 256;

/** Refuses an entry that cannot lose its name, or that is or holds a subvolume which cannot be emptied and deleted. */
export function* requireRemovableTree(state: InodeState, entry: Entry): Task<void> {
  if (!entry.parent) throw new BtrfsError('EBUSY', 'the top directory cannot be removed');
  const inode = yield* loadInode(entry);
  requireRemovable(yield* loadInode(entry.parent), inode);
  if (entry.type !== EntryType.DIRECTORY || inode.isPlaceholder) return;
  const found = new Set(isSubvolumeTop(inode) ? [entry.subvolume.id] : yield* subvolumesIn(entry.subvolume, entry.id));
  for (const id of found) {
    const subvolume = yield* state.subvolumes.get(id);
    try {
      yield* requireDeletable(state, id);
      if (subvolume.tree.item.readOnly && (yield* loadInode({ subvolume, id: ObjectId.FIRST_FREE })).item.size > 0) {
        throw new BtrfsError('EROFS', 'the subvolume is read-only: delete it as a subvolume, or make it writable');
      }
    } catch (error) {
      const [known] = yield* discoverableSubvolumes(state, [id]);
      const path = known === undefined ? undefined : yield* visibleSubvolumePath(state, id);
      throw path === undefined ? error : about(path, error);
    }
    for (const inner of yield* subvolumesIn(subvolume, ObjectId.FIRST_FREE)) found.add(inner);
  }
}

/** Refuses a tree with an immutable or append-only file in it. That takes a look at every inode. */
export function* requireRemovableFiles(directory: Entry): Task<void> {
  if (directory.type !== EntryType.DIRECTORY) return;
  const parent = yield* loadInode(directory);
  for (let from = 0, more = !parent.isPlaceholder; more;) {
    const listed = yield* listEntries(directory.subvolume.tree, directory.id, from, NAMES_PER_STEP);
    for (const { name, index } of listed) {
      from = index + 1;
      const entry = yield* lookup(directory, encodeName(name), name);
      if (!entry) continue;
      try {
        requireRemovable(parent, yield* loadInode(entry));
      } catch (error) {
        throw about(pathOf(entry), error);
      }
      yield* requireRemovableFiles(entry);
    }
    more = listed.length === NAMES_PER_STEP;
  }
}

function about(path: string, error: unknown): unknown {
  return error instanceof BtrfsError ? new BtrfsError(error.code, `'${path}': ${error.reason}`) : error;
}

/** The ids of the subvolumes whose names lie in `subvolume`, in or below a directory. */
function* subvolumesIn({ state, tree, id }: Subvolume, directory: number): Task<number[]> {
  const byDirectory = new Map<number, number[]>();
  const [first, last] = [Key.of(id, ItemType.ROOT_REF, 0), Key.of(id, ItemType.ROOT_REF, LAST_OFFSET)];
  yield* scan(state.forest.root, first, last, (leaf, slot) => {
    const holder = getU64(leaf.view, leaf.dataAt(slot));
    if (!byDirectory.has(holder)) byDirectory.set(holder, []);
    byDirectory.get(holder)?.push(leaf.offset(slot));
  });
  if (byDirectory.size === 0) return [];
  const prefix = `${yield* directoryPath(tree, directory)}/`;
  const found: number[][] = [];
  for (const [holder, ids] of byDirectory) {
    if (`${yield* directoryPath(tree, holder)}/`.startsWith(prefix)) found.push(ids);
  }
  return found.flat();
}
