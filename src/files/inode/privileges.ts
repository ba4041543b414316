// What lets a program run with more rights than its user has: set-id bits and capabilities.
import { encodeText } from '../../base/text.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { actsAsMember, type Caller } from '../memory/caller.js';
import type { Inode } from './inode.js';
import { deleteXattr } from './xattr-items.js';

const GROUP_EXECUTE = 0o010;
/** The name of the xattr that holds them. */
export const CAPABILITIES = encodeText('security.capability');

/** Whether a file with this mode runs with its group. Without the group's execute bit, set-group-id means nothing. */
export function runsAsGroup(mode: number): boolean {
  return (mode & Mode.SET_GID) !== 0 && (mode & GROUP_EXECUTE) !== 0;
}

/** The set-id bits that a file loses when the caller gives it a new owner or, as a user, new contents. */
export function setIdBitsAtStake(caller: Caller, { item: { mode, gid } }: Inode): number {
  return mode & (Mode.SET_UID | (runsAsGroup(mode) || !actsAsMember(caller, gid) ? Mode.SET_GID : 0));
}

/** `mode` as the caller may give it to an inode: set-group-id is only for a member of its group. */
export function grantableMode(caller: Caller, inode: Inode, mode: number): number {
  return actsAsMember(caller, inode.item.gid) ? mode : mode & ~Mode.SET_GID;
}

/** Takes away a file's capabilities, and the given bits of its mode. The caller saves the inode. */
export function dropPrivileges(inode: Inode, bits: number): Task<unknown> {
  inode.item.mode &= ~bits;
  return deleteXattr(inode, CAPABILITIES);
}

/** Takes away what a file loses when a caller with a uid changes its data. Root keeps the set-id bits. */
export function dropPrivilegesOnWrite(caller: Caller, inode: Inode): Task<unknown> {
  return dropPrivileges(inode, caller.isUser ? setIdBitsAtStake(caller, inode) : 0);
}
