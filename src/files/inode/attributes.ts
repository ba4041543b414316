import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { InodeFlag, type InodeItem, Mode } from '../../format/inode-item.js';
import { DONE, type Task } from '../../task/task.js';
import { type Acl, readAccessAcl, writeAccessAcl } from './acls.js';
import { followCompressFlag, PROPERTY_NAME } from './compression-property.js';
import type { Inode, InodeChange, InodeWriter } from './inode.js';
import { CAPABILITIES, dropPrivileges, grantableMode, setIdBitsAtStake } from './privileges.js';
import { saveChanged } from './storage.js';
import { probeXattr } from './xattr-items.js';

/** Sets the permissions. An ACL follows them. */
export function* setMode(writer: InodeWriter, inode: Inode, permissions: number): Task<void> {
  inode.requireChangeable();
  const acl = yield* readAccessAcl(inode);
  yield* writer.reserve(acl ? 2 : 1);
  yield* writer.change((change) => saveMode(change, inode, permissions, acl));
}

/** Sets the permissions, and brings the inode's `acl` in step. The caller saves the inode. */
export function applyMode(change: InodeChange, inode: Inode, permissions: number, acl: Acl | undefined): Task<void> {
  inode.item.mode = inode.type | grantableMode(change.state.caller, inode, permissions & Mode.PERMISSIONS);
  return acl ? writeAccessAcl(change, inode, acl) : DONE;
}

function* saveMode(change: InodeChange, inode: Inode, permissions: number, acl: Acl | undefined): Task<void> {
  yield* applyMode(change, inode, permissions, acl);
  yield* saveChanged(change, inode);
}

/** Changes the ids that are given. As on Linux, a file then loses its set-id bits and capabilities. */
export function* setOwner(writer: InodeWriter, inode: Inode, uid?: number, gid?: number): Task<void> {
  inode.requireChangeable(uid === undefined && gid === undefined ? 0 : undefined);
  if (inode.type !== Mode.DIRECTORY) yield* probeXattr(inode, CAPABILITIES);
  yield* writer.reserve(2);
  yield* writer.change((change) => applyOwner(change, inode, uid ?? inode.item.uid, gid ?? inode.item.gid));
}

function* applyOwner(change: InodeChange, inode: Inode, uid: number, gid: number): Task<void> {
  if (inode.type !== Mode.DIRECTORY) yield* dropPrivileges(inode, setIdBitsAtStake(change.state.caller, inode));
  yield* saveWith(change, inode, { uid, gid });
}

export function* setTimes(writer: InodeWriter, inode: Inode, atime: Timestamp, mtime: Timestamp): Task<void> {
  inode.requireChangeable();
  yield* writer.reserve(1);
  yield* writer.change((change) => saveWith(change, inode, { atime, mtime }));
}

function saveWith(change: InodeChange, inode: Inode, fields: Partial<InodeItem>): Task<void> {
  Object.assign(inode.item, fields);
  return saveChanged(change, inode);
}

/** Sets and clears `InodeFlag` bits. On a file, NODATACOW brings NODATASUM, and neither changes once there is data. */
export function* changeFlags(writer: InodeWriter, inode: Inode, set: number, clear: number): Task<void> {
  const { NODATACOW, NODATASUM, COMPRESS, NOCOMPRESS } = InodeFlag;
  inode.requireChangeable(0);
  if (inode.type !== Mode.FILE && inode.type !== Mode.DIRECTORY) {
    throw new BtrfsError('EINVAL', 'only files and directories have flags');
  }
  const before = inode.item.flags;
  if (inode.type === Mode.FILE && set & NODATACOW) set |= NODATASUM;
  if (inode.type === Mode.FILE && clear & before & NODATACOW) clear |= NODATASUM;
  if (set & COMPRESS) clear |= NOCOMPRESS & ~set;
  if (set & NOCOMPRESS) clear |= COMPRESS & ~set;
  const flags = (before & ~clear) | set;
  if (flags & COMPRESS && flags & (NOCOMPRESS | NODATACOW | NODATASUM)) {
    throw new BtrfsError('EINVAL', 'compress excludes nocompress, nodatacow and nodatasum');
  }
  if (inode.type === Mode.FILE && (flags ^ before) & (NODATACOW | NODATASUM)) {
    if (inode.size > 0 || inode.item.nbytes > 0) {
      throw new BtrfsError('EINVAL', 'nodatacow and nodatasum can be changed only while a file is empty');
    }
    if (flags & NODATACOW && !(flags & NODATASUM)) throw new BtrfsError('EINVAL', 'a nodatacow file has no checksums');
  }
  const followsFlag = ((flags ^ before) & COMPRESS || clear & before & NOCOMPRESS) !== 0;
  if (followsFlag) yield* probeXattr(inode, PROPERTY_NAME);
  yield* writer.reserve(2);
  yield* writer.change((change) => applyFlags(change, inode, set, clear, followsFlag));
}

function* applyFlags(change: InodeChange, inode: Inode, set: number, clear: number, followsFlag: boolean): Task<void> {
  // Writeback may have marked the file since it was validated.
  inode.item.flags = (inode.item.flags & ~clear) | set;
  if (followsFlag) yield* followCompressFlag(change, inode);
  yield* saveChanged(change, inode);
}
