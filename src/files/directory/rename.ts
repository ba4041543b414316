import { BtrfsError } from '../../base/errors.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { DataChange, DataWriter } from '../data/state.js';
import { chooseRefKey, liesWithin } from '../inode/inode-refs.js';
import { type Inode, requireRemovable } from '../inode/inode.js';
import { loadInode, saveModified, saveRelinked } from '../inode/storage.js';
import type { InodeId } from '../memory/open-files.js';
import { addName, CREATE_ITEMS, type NewName } from './create.js';
import { dropEntry, type Entry, isSubvolumeTop, requireRoomForName, searchIndex, type Slot } from './entries.js';
import { dropLink } from './orphans.js';
import { probeName, REMOVE_ITEMS, removeName } from './remove.js';
import { linkSubvolume, unlinkSubvolume } from './subvolume-entries.js';

/** The inodes of one rename. The two directories are one object if they are the same. */
export interface Move {
  readonly from: Inode;
  readonly to: Inode;
  readonly moved: Inode;
  readonly replaced: Inode | undefined;
}

/** Moves a name, and replaces whatever the new one led to. The checks come in Linux's order, with `permit` in its place. */
export function* renameAt(
  writer: DataWriter,
  source: Slot,
  target: Slot,
  { permit, directoryOnly }: { permit?: (move: Move) => Task<void>; directoryOnly?: boolean } = {},
): Task<void> {
  const { entry } = source;
  if (!entry) throw new BtrfsError('ENOENT');
  if (yield* holds(entry, target.directory)) throw new BtrfsError('EINVAL', 'a directory cannot be moved into itself');
  if (target.entry && (yield* holds(target.entry, source.directory))) throw new BtrfsError('ENOTEMPTY');
  if (directoryOnly && entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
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
  if (permit) yield* permit(move);
  requireAllowed(move, entry, target.entry);
  yield* replaced ? probeName(to, target, replaced) : requireRoomForName(to, target.name);
  yield* probeName(from, source, moved);
  const newName: NewName = { directory: to, name: target.name, index: yield* to.subvolume.nextIndex(to.id) };
  const refKey = isSubvolumeTop(moved)
    ? undefined
    : yield* chooseRefKey(to.subvolume.tree, moved.id, to.id, target.name);
  yield* writer.reserve(CREATE_ITEMS + 2 * REMOVE_ITEMS);

  yield* writer.change((change) => applyMove(change, move, source, target, newName, refKey));
}

/** A subvolume has no `refKey`. */
function* applyMove(
  change: DataChange,
  { from, to, moved, replaced }: Move,
  source: Slot,
  target: Slot,
  newName: NewName,
  refKey: Key | undefined,
): Task<void> {
  if (replaced?.isPlaceholder) yield* dropEntry(to, target.name, yield* searchIndex(to, target.text));
  else if (replaced) yield* removeName(to, target.name, replaced);
  if (refKey) {
    yield* removeName(from, source.name, moved);
    yield* addName(change, newName, moved, refKey);
    yield* saveRelinked(change, moved);
  } else {
    yield* unlinkSubvolume(change, from, source.name, moved.subvolume.id);
    yield* linkSubvolume(change, newName, moved.subvolume.id);
  }
  yield* saveModified(change, from);
  if (to !== from) yield* saveModified(change, to);
  if (replaced && !replaced.isPlaceholder) yield* dropLink(change, replaced);
}

/** Whether `directory` is `entry` or lies below it. */
function* holds(entry: Entry, directory: Entry): Task<boolean> {
  if (entry.type !== EntryType.DIRECTORY) return false;
  // A placeholder has no refs to climb by, and no number of its own.
  if (directory.id === ObjectId.EMPTY_SUBVOL_DIR && entry.id !== directory.id)
    directory = directory.parent ?? directory;
  const idOf = ({ subvolume, id }: Entry): InodeId => ({ root: subvolume.id, inode: id });
  return yield* liesWithin(entry.subvolume.state.forest, idOf(directory), idOf(entry));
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
