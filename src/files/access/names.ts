// Who may open, make, move and remove names. Each check comes before the operation's own, and so repeats those of them
// that Linux makes earlier.
import { BtrfsError } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import { DONE, type Task } from '../../task/task.js';
import type { Entry, Slot } from '../directory/entries.js';
import { changesOnOpen, type OpenMode } from '../directory/open.js';
import type { Move } from '../directory/rename.js';
import { type Acl, findDefaultAcl } from '../inode/acls.js';
import { type Inode, requireRemovable } from '../inode/inode.js';
import { runsAsGroup } from '../inode/privileges.js';
import { loadInode } from '../inode/storage.js';
import { actsAsOwner, type Caller } from '../memory/caller.js';
import { hasRights, requireRights, requireRightsAt, Right } from './permissions.js';

const CHANGE_NAMES = Right.WRITE | Right.EXECUTE;

/** Refuses a user who may not add a name to the slot's directory. */
export function permitNewName(caller: Caller, { directory }: Slot): Task<void> {
  return requireRightsAt(caller, directory, CHANGE_NAMES);
}

/** The same for a new inode. Gives the default ACL that it is to inherit. */
export function permitNewInode(caller: Caller, slot: Slot): Task<Acl | undefined> {
  return caller.isUser ? judgeNewInode(caller, slot) : findDefaultAcl(slot.directory);
}

function* judgeNewInode(caller: Caller, slot: Slot): Task<Acl | undefined> {
  yield* permitNewName(caller, slot);
  return yield* findDefaultAcl(slot.directory);
}

/** As with Linux's `protected_hardlinks`, a user cannot pin another's file unless it is a plain one that they may change. */
export function* permitLink(caller: Caller, inode: Inode, slot: Slot): Task<void> {
  if (!actsAsOwner(caller, inode.item)) {
    const { mode } = inode.item;
    const isPlain = inode.type === Mode.FILE && !(mode & Mode.SET_UID) && !runsAsGroup(mode);
    const isFixed = inode.has(InodeFlag.IMMUTABLE) || inode.subvolume.tree.item.readOnly;
    if (!isPlain || isFixed || !(yield* hasRights(caller, inode, Right.READ | Right.WRITE))) {
      throw new BtrfsError('EPERM');
    }
  }
  yield* permitNewName(caller, slot);
}

/** Refuses a user who may not take the slot's name away. */
export function permitRemoval(caller: Caller, { directory, entry }: Slot): Task<void> {
  return caller.isUser && entry ? judgeRemovalAt(caller, directory, entry) : DONE;
}

function* judgeRemovalAt(caller: Caller, directory: Entry, entry: Entry): Task<void> {
  yield* judgeRemoval(caller, yield* loadInode(directory), yield* loadInode(entry));
}

function* judgeRemoval(caller: Caller, directory: Inode, inode: Inode): Task<void> {
  yield* requireRights(caller, directory, CHANGE_NAMES);
  if (directory.item.mode & Mode.STICKY && !actsAsOwner(caller, directory.item) && !actsAsOwner(caller, inode.item)) {
    throw new BtrfsError('EPERM');
  }
  requireRemovable(directory, inode);
}

/** Refuses a user who may not make this rename. */
export function* permitMove(caller: Caller, { from, to, moved, replaced }: Move): Task<void> {
  yield* judgeRemoval(caller, from, moved);
  yield* replaced ? judgeRemoval(caller, to, replaced) : requireRights(caller, to, CHANGE_NAMES);
  const movesDirectory = moved.type === Mode.DIRECTORY && (!replaced || replaced.type === Mode.DIRECTORY);
  // Its `..` changes.
  if (movesDirectory && to !== from) yield* requireRights(caller, moved, Right.WRITE);
}

/** Refuses a user who may not open an entry in this way, unless its type forbids that to anyone. */
export function permitOpening(caller: Caller, entry: Entry, mode: OpenMode): Task<void> {
  if (!caller.isUser || entry.type === EntryType.SYMLINK) return DONE;
  if (entry.type === EntryType.DIRECTORY ? changesOnOpen(mode) : mode.directory) return DONE;
  const reads = mode.read || !mode.write;
  const writes = mode.write || mode.truncate || !mode.read;
  return requireRightsAt(caller, entry, (reads ? Right.READ : 0) | (writes ? Right.WRITE : 0));
}
