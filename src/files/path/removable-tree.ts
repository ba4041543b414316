// Finds what would stop the removal of a tree halfway, before anything is removed.

import { getU64 } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import { scan } from '../../tree/cursor.js';
import { type Entry, isSubvolumeTop, lookup } from '../directory/entries.js';
import { loadInode, requireRemovable } from '../inode/inode.js';
import { directoryPath } from '../inode/inode-refs.js';
import { listEntries } from '../directory/listing.js';
import { encodeName, pathOf } from './walk.js';
import type { FileState } from '../state.js';
import type { Subvolume } from '../inode/subvolume.js';
import { requireDeletable } from '../subvolume/delete.js';
import { shownSubvolumePath } from '../subvolume/list.js';

const NAMES_PER_STEP = 256;

/** Refuses an entry that cannot lose its name, or that is or holds a subvolume which cannot be emptied and deleted. */
export async function requireRemovableTree(state: FileState, entry: Entry): Promise<void> {
  if (!entry.parent) throw new BtrfsError('EBUSY', 'the top directory cannot be removed');
  const inode = await loadInode(entry);
  requireRemovable(await loadInode(entry.parent), inode);
  if (entry.type !== EntryType.DIRECTORY || inode.isPlaceholder) return;
  const found = new Set(isSubvolumeTop(inode) ? [entry.subvolume.id] : await subvolumesIn(entry.subvolume, entry.id));
  for (const id of found) {
    const subvolume = await state.subvolume(id);
    try {
      await requireDeletable(state, id);
      if (subvolume.tree.item.readOnly && (await loadInode({ subvolume, id: ObjectId.FIRST_FREE })).item.size > 0) {
        throw new BtrfsError('EROFS', 'the subvolume is read-only: delete it as a subvolume, or make it writable');
      }
    } catch (error) {
      throw about(await shownSubvolumePath(state.forest, id, state.services.topSubvolume), error);
    }
    for (const inner of await subvolumesIn(subvolume, ObjectId.FIRST_FREE)) found.add(inner);
  }
}

/** Refuses a tree with an immutable or append-only file in it. That takes a look at every inode. */
export async function requireRemovableFiles(directory: Entry): Promise<void> {
  if (directory.type !== EntryType.DIRECTORY) return;
  const parent = await loadInode(directory);
  for (let from = 0, more = !parent.isPlaceholder; more;) {
    const listed = await listEntries(directory.subvolume.tree, directory.id, from, NAMES_PER_STEP);
    for (const { name, index } of listed) {
      from = index + 1;
      const entry = await lookup(directory, encodeName(name), name);
      if (!entry) continue;
      try {
        requireRemovable(parent, await loadInode(entry));
      } catch (error) {
        throw about(pathOf(entry), error);
      }
      await requireRemovableFiles(entry);
    }
    more = listed.length === NAMES_PER_STEP;
  }
}

function about(path: string, error: unknown): unknown {
  return error instanceof BtrfsError ? new BtrfsError(error.code, `'${path}': ${error.reason}`) : error;
}

/** The ids of the subvolumes whose names lie in `subvolume`, in or below a directory. */
async function subvolumesIn({ state, tree, id }: Subvolume, directory: number): Promise<number[]> {
  const byDirectory = new Map<number, number[]>();
  const [first, last] = [Key.of(id, ItemType.ROOT_REF, 0), Key.of(id, ItemType.ROOT_REF, LAST_OFFSET)];
  await scan(state.forest.root, first, last, (leaf, slot) => {
    const holder = getU64(leaf.view, leaf.dataAt(slot));
    if (!byDirectory.has(holder)) byDirectory.set(holder, []);
    byDirectory.get(holder)?.push(leaf.offset(slot));
  });
  if (byDirectory.size === 0) return [];
  const prefix = `${await directoryPath(tree, directory)}/`;
  const found: number[][] = [];
  for (const [holder, ids] of byDirectory) {
    if (`${await directoryPath(tree, holder)}/`.startsWith(prefix)) found.push(ids);
  }
  return found.flat();
}
