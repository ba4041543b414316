// Xattrs, as far as the caller may see and set them. An ACL that is set here is checked, and the mode follows it.
import { BtrfsError } from '../../base/errors.js';
import {
  ACCESS_ACL,
  type AclRule,
  decodeAcl,
  DEFAULT_ACL,
  isNamed,
  isOtherAclVersion,
  isValidAcl,
  NO_ID,
} from '../../format/acl.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Inode, InodeWriter } from '../inode/inode.js';
import { getXattr, missingXattr, removeXattr, setAcl, setXattr } from '../inode/xattrs.js';
import type { Caller } from '../memory/caller.js';
import { requireOwner, requireRights, requireRoot, Right } from './permissions.js';

function isAcl(name: string): boolean {
  return name === ACCESS_ACL || name === DEFAULT_ACL;
}

function requireNoSymlink(inode: Inode): void {
  if (inode.type === Mode.SYMLINK) throw new BtrfsError('ENOTSUP', 'a symbolic link has no ACL');
}

function holdsUserXattrs(inode: Inode): boolean {
  return inode.type === Mode.FILE || inode.type === Mode.DIRECTORY;
}

/** Whether the value of an xattr is root's alone to read. */
export function isHiddenXattr(caller: Caller, name: string): boolean {
  return caller.isUser && name.startsWith('trusted.');
}

/** See {@link getXattr}. */
export function* getXattrAsCaller(caller: Caller, inode: Inode, name: string): Task<Uint8Array> {
  if (isHiddenXattr(caller, name)) throw missingXattr(name);
  if (isAcl(name)) requireNoSymlink(inode);
  if (name.startsWith('user.') ? holdsUserXattrs(inode) : !/^(?:security|system)\./.test(name)) {
    yield* requireRights(caller, inode, Right.READ);
  }
  return yield* getXattr(inode, name);
}

function* permitChange(caller: Caller, inode: Inode, name: string): Task<void> {
  if (!caller.isUser || name.startsWith('system.')) return;
  if (inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) throw new BtrfsError('EPERM');
  if (/^(?:security|trusted)\./.test(name)) requireRoot(caller, `change the xattr '${name}'`);
  if (name.startsWith('user.')) {
    if (!holdsUserXattrs(inode)) throw new BtrfsError('EPERM', 'only files and directories have user xattrs');
    if (inode.type === Mode.DIRECTORY && inode.item.mode & Mode.STICKY) requireOwner(caller, inode);
  }
  yield* requireRights(caller, inode, Right.WRITE);
}

/** See {@link setXattr}. */
export function* setXattrAsCaller(writer: InodeWriter, inode: Inode, name: string, value: Uint8Array): Task<void> {
  if (isAcl(name)) return yield* changeAcl(writer, inode, name, rulesOf(value));
  yield* permitChange(writer.state.caller, inode, name);
  yield* setXattr(writer, inode, name, value);
}

/** See {@link removeXattr}. As on Linux, an ACL that is not there counts as removed. */
export function* removeXattrAsCaller(writer: InodeWriter, inode: Inode, name: string): Task<void> {
  if (isAcl(name)) return yield* changeAcl(writer, inode, name, []);
  yield* permitChange(writer.state.caller, inode, name);
  yield* removeXattr(writer, inode, name);
}

function invalidAcl(): BtrfsError {
  const rules = 'rules for the owner, users, the group, groups, the mask and others, in this order';
  return new BtrfsError('EINVAL', `the value is not a valid ACL, which has ${rules}`);
}

function rulesOf(value: Uint8Array): AclRule[] {
  if (isOtherAclVersion(value)) throw new BtrfsError('ENOTSUP', 'the value is not an ACL of version 2');
  const rules = value.length === 0 ? [] : decodeAcl(value);
  if (!rules || rules.some((rule) => isNamed(rule) && rule.id === NO_ID)) throw invalidAcl();
  return rules.map((rule) => (isNamed(rule) ? rule : { ...rule, id: NO_ID }));
}

/** With no rules, it removes the ACL. */
function* changeAcl(writer: InodeWriter, inode: Inode, name: string, rules: AclRule[]): Task<void> {
  if (inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) inode.requireChangeable();
  requireNoSymlink(inode);
  if (name === DEFAULT_ACL && inode.type !== Mode.DIRECTORY) {
    if (rules.length === 0) return;
    throw new BtrfsError('EACCES', 'only a directory has a default ACL');
  }
  requireOwner(writer.state.caller, inode);
  if (rules.length > 0 && !isValidAcl(rules)) throw invalidAcl();
  yield* setAcl(writer, inode, name, rules.length > 0 ? rules : undefined);
}
