import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { chooseRefKey } from '../inode/inode-refs.js';
import { type Inode, loadInode, requireRemovable, saveModified, saveRelinked } from '../inode/inode.js';
import { isWithin, locate, type Location, type Place } from '../path/walk.js';
import type { Writer } from '../state.js';
import { linkSubvolume, unlinkSubvolume } from '../subvolume/links.js';
import { addName, CREATE_ITEMS, type NewName } from './create.js';
import { dropEntry, type Entry, isSubvolumeTop, requireRoomForName, searchIndex } from './entries.js';
import { dropLink } from './orphans.js';
import { REMOVE_ITEMS, removeName } from './remove.js';

/** The inodes of one rename. The two directories are one object if they are the same. */
interface Move {
  readonly from: Inode;
  readonly to: Inode;
  readonly moved: Inode;
  readonly replaced: Inode | undefined;
}

/** Moves a name, and replaces whatever the new one led to. The checks come in Linux's order. */
export function* rename(writer: Writer, oldPath: Location, newPath: Location): Task<void> {
  const source = yield* locate(writer.state, oldPath, 'never');
  const target = yield* locate(writer.state, newPath, 'never');
  if (!source.name || !target.name) throw new BtrfsError('EBUSY', "'/', '.' and '..' cannot be renamed or replaced");
  const entry = requireValidPlaces(source, target);
  const from = yield* loadInode(source.directory);
  const other = yield* loadInode(target.directory);
  const move = {
    from,
    to: other.is(from) ? from : other,
    moved: yield* loadInode(entry),
    replaced: target.entry && (yield* loadInode(target.entry)),
  };
  const { to, moved, replaced } = move;
  if (replaced?.is(moved) && (!moved.isPlaceholder || (to === from && source.text === target.text))) return;
  requireAllowed(move, entry, target.entry);
  if (!replaced) yield* requireRoomForName(to, target.name);
  const newName: NewName = { directory: to, name: target.name, index: yield* to.subvolume.nextIndex(to.id) };
  const refKey = isSubvolumeTop(moved)
    ? undefined
    : yield* chooseRefKey(to.subvolume.tree, moved.id, to.id, target.name);
  yield* writer.reserve(CREATE_ITEMS + 2 * REMOVE_ITEMS);

  if (entry.type === EntryType.DIRECTORY) writer.state.directories.clear();
  if (replaced?.isPlaceholder) yield* dropEntry(to, target.name, yield* searchIndex(to, target.text));
  else if (replaced) yield* removeName(to, target.name, replaced);
  if (refKey) {
    yield* removeName(from, source.name, moved);
    yield* addName(writer, newName, moved, refKey);
    yield* saveRelinked(writer, moved);
  } else {
    yield* unlinkSubvolume(writer, from, source.name, moved.subvolume.id);
    yield* linkSubvolume(writer, newName, moved.subvolume.id);
  }
  yield* saveModified(writer, from);
  if (to !== from) yield* saveModified(writer, to);
  if (replaced && !replaced.isPlaceholder) yield* dropLink(writer, replaced);
}

function requireValidPlaces(source: Place, target: Place): Entry {
  const { entry } = source;
  if (!entry) throw new BtrfsError('ENOENT');
  if (entry.type !== EntryType.DIRECTORY && (source.slashed || target.slashed)) throw new BtrfsError('ENOTDIR');
  if (isWithin(target.directory, entry)) throw new BtrfsError('EINVAL', 'a directory cannot be moved into itself');
  if (target.entry && isWithin(source.directory, target.entry)) throw new BtrfsError('ENOTEMPTY');
  return entry;
}

function requireAllowed({ from, to, moved, replaced }: Move, source: Entry, target: Entry | undefined): void {
  const movesDirectory = source.type === EntryType.DIRECTORY;
  requireRemovable(from, moved);
  if (replaced) requireRemovable(to, replaced);
  else to.requireChangeable(InodeFlag.IMMUTABLE);
  if (target && movesDirectory !== (target.type === EntryType.DIRECTORY)) {
    throw new BtrfsError(movesDirectory ? 'ENOTDIR' : 'EISDIR');
  }
  if (isSubvolumeTop(moved) && to !== from) moved.requireChangeable();
  if (!isSubvolumeTop(moved) && from.subvolume !== to.subvolume) {
    throw new BtrfsError('EXDEV', 'only a subvolume can be moved to another subvolume');
  }
  const replacesContents = replaced && movesDirectory && (isSubvolumeTop(replaced) || replaced.item.size > 0);
  if (moved.isPlaceholder || replacesContents) throw new BtrfsError('ENOTEMPTY');
}
