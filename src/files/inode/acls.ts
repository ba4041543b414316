// POSIX ACLs as xattrs of an inode, and how they go with its mode.
import { encodeText } from '../../base/text.js';
import {
  ACCESS_ACL,
  type AclRule,
  aclWithMode,
  decodeAcl,
  DEFAULT_ACL,
  encodeAcl,
  isExtendedAcl,
  isValidAcl,
} from '../../format/acl.js';
import { Mode } from '../../format/inode-item.js';
import { ready, type Task } from '../../task/task.js';
import type { Inode, InodeChange, Subvolume } from './inode.js';
import { loadInode } from './storage.js';
import { deleteXattr, readXattr, writeXattr } from './xattr-items.js';

/** The rules of a valid ACL. */
export type Acl = readonly AclRule[];

export const ACCESS_ACL_NAME = encodeText(ACCESS_ACL);
export const DEFAULT_ACL_NAME = encodeText(DEFAULT_ACL);

/** The ACL that an xattr holds, if it is a valid one. An import or a stream may have stored anything. */
export function parseAcl(xattr: Uint8Array | undefined): Acl | undefined {
  const rules = xattr && decodeAcl(xattr);
  return rules && isValidAcl(rules) ? rules : undefined;
}

/** The access ACL of an inode, if it has a valid one. */
export function* readAccessAcl(inode: Inode): Task<Acl | undefined> {
  return parseAcl(yield* readXattr(inode, ACCESS_ACL_NAME));
}

/** The ACL that a directory hands on. Most have none, and are searched for it only once. */
export function findDefaultAcl(directory: { subvolume: Subvolume; id: number }): Task<Acl | undefined> {
  return directory.subvolume.lacksDefaultAcl.get(directory.id) ? ready(undefined) : readDefaultAcl(directory);
}

function* readDefaultAcl(directory: { subvolume: Subvolume; id: number }): Task<Acl | undefined> {
  const acl = parseAcl(yield* readXattr(yield* loadInode(directory), DEFAULT_ACL_NAME));
  directory.subvolume.lacksDefaultAcl.set(directory.id, acl === undefined);
  return acl;
}

/** Stores `acl` as the access ACL, in step with the inode's mode. One that says no more than the mode is not kept. */
export function* writeAccessAcl(change: InodeChange, inode: Inode, acl: Acl): Task<void> {
  if (!isExtendedAcl(acl)) return void (yield* deleteXattr(inode, ACCESS_ACL_NAME));
  yield* writeXattr(change, inode, ACCESS_ACL_NAME, encodeAcl(aclWithMode(acl, inode.item.mode)));
}

/** Gives a new inode, which has its mode, the ACLs that follow from its directory's default ACL. */
export function* inheritAcl(change: InodeChange, inode: Inode, acl: Acl): Task<void> {
  if (inode.type === Mode.DIRECTORY) yield* writeXattr(change, inode, DEFAULT_ACL_NAME, encodeAcl(acl));
  if (isExtendedAcl(acl)) yield* writeAccessAcl(change, inode, acl);
}
