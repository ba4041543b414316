// Checked changes to an inode's attributes, for the calls on paths and on handles alike.

import { setModeAsCaller, setOwnerAsCaller, setTimesAsCaller } from '../../files/access/attributes.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import type { Task } from '../../task/task.js';
import { type Time, toMode, toOwnerId, toTimestamp } from './values.js';

/** What a call does to the inode that it has found. */
export type Change = (writer: Writer, inode: Inode) => Task<void>;

/** Sets the permissions. */
export function modeChange(given: number | string): Change {
  const mode = toMode(given);
  return (writer, inode) => setModeAsCaller(writer, inode, mode);
}

/** Sets the owner and the group. */
export function ownerChange(givenUid: number, givenGid: number): Change {
  const [uid, gid] = [toOwnerId(givenUid, 'uid'), toOwnerId(givenGid, 'gid')];
  return (writer, inode) => setOwnerAsCaller(writer, inode, uid, gid);
}

/** Sets the times of access and modification. */
export function timesChange(givenAtime: Time, givenMtime: Time, now: number): Change {
  const [atime, mtime] = [toTimestamp(givenAtime, 'atime', now), toTimestamp(givenMtime, 'mtime', now)];
  return (writer, inode) => setTimesAsCaller(writer, inode, atime, mtime);
}
