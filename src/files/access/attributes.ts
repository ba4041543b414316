// Changes to an inode's attributes, as far as the caller may make them.
import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { ObjectId } from '../../format/constants.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { changeFlags, setMode, setOwner, setTimes } from '../inode/attributes.js';
import type { Inode, InodeWriter, Subvolume } from '../inode/inode.js';
import { setIdBitsAtStake } from '../inode/privileges.js';
import { loadInode } from '../inode/storage.js';
import { actsAsMember, type Caller } from '../memory/caller.js';
import { requireOwner, requireRights, requireRoot, Right } from './permissions.js';

function permitAttributes(caller: Caller, inode: Inode): void {
  inode.requireChangeable();
  requireOwner(caller, inode);
}

/** See {@link setMode}. */
export function setModeAsCaller(writer: InodeWriter, inode: Inode, permissions: number): Task<void> {
  permitAttributes(writer.state.caller, inode);
  return setMode(writer, inode, permissions);
}

/** See {@link setTimes}. */
export function setTimesAsCaller(writer: InodeWriter, inode: Inode, atime: Timestamp, mtime: Timestamp): Task<void> {
  permitAttributes(writer.state.caller, inode);
  return setTimes(writer, inode, atime, mtime);
}

/** See {@link setOwner}. A user gives nothing away, and only moves their own file to a group of theirs. */
export function setOwnerAsCaller(writer: InodeWriter, inode: Inode, uid?: number, gid?: number): Task<void> {
  const { caller } = writer.state;
  const { item } = inode;
  const namesId = uid !== undefined || gid !== undefined;
  if (namesId || (caller.isUser && inode.type !== Mode.DIRECTORY && setIdBitsAtStake(caller, inode))) {
    inode.requireChangeable(namesId ? undefined : 0);
    requireOwner(caller, inode);
  }
  if (uid !== undefined && uid !== item.uid) requireRoot(caller, 'give a file to another user');
  if (gid !== undefined && gid !== item.gid && !actsAsMember(caller, gid)) throw new BtrfsError('EPERM');
  return setOwner(writer, inode, uid, gid);
}

/** See {@link changeFlags}. On Linux that takes an open file, and so the right to read it. */
export function* changeFlagsAsCaller(writer: InodeWriter, inode: Inode, set: number, clear: number): Task<void> {
  const { caller } = writer.state;
  const { flags } = inode.item;
  yield* requireRights(caller, inode, Right.READ);
  requireOwner(caller, inode);
  if (((set & ~flags) | (clear & flags)) & (InodeFlag.IMMUTABLE | InodeFlag.APPEND)) {
    requireRoot(caller, 'change whether a file is immutable or append-only');
  }
  yield* changeFlags(writer, inode, set, clear);
}

/** Refuses a user who may not snapshot a subvolume or set its flags. That is for the owner of its top directory. */
export function* permitSubvolumeChange(caller: Caller, subvolume: Subvolume): Task<void> {
  if (!caller.isUser) return;
  const top = yield* loadInode({ subvolume, id: ObjectId.FIRST_FREE });
  yield* requireRights(caller, top, Right.READ);
  requireOwner(caller, top);
}
