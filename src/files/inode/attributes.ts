import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Writer } from '../state.js';
import { followCompressFlag } from './compression-property.js';
import { type Inode, saveChanged } from './inode.js';
import { deleteXattr } from './xattr-items.js';

const GROUP_EXECUTE = 0o010;
const CAPABILITIES = encodeText('security.capability');

export function* setMode(writer: Writer, inode: Inode, permissions: number): Task<void> {
  inode.requireChangeable();
  yield* writer.reserve(1);
  inode.item.mode = inode.type | (permissions & Mode.PERMISSIONS);
  yield* saveChanged(writer, inode);
}

/** Changes the ids that are given. As on Linux, a file then loses its set-id bits and capabilities. */
export function* setOwner(writer: Writer, inode: Inode, uid?: number, gid?: number): Task<void> {
  inode.requireChangeable(uid === undefined && gid === undefined ? 0 : undefined);
  yield* writer.reserve(2);
  const { item } = inode;
  item.uid = uid ?? item.uid;
  item.gid = gid ?? item.gid;
  if (inode.type !== Mode.DIRECTORY) {
    item.mode &= ~(Mode.SET_UID | (item.mode & GROUP_EXECUTE ? Mode.SET_GID : 0));
    yield* deleteXattr(inode, CAPABILITIES);
  }
  yield* saveChanged(writer, inode);
}

export function* setTimes(writer: Writer, inode: Inode, atime: Timestamp, mtime: Timestamp): Task<void> {
  inode.requireChangeable();
  yield* writer.reserve(1);
  inode.item.atime = atime;
  inode.item.mtime = mtime;
  yield* saveChanged(writer, inode);
}

/** Sets and clears `InodeFlag` bits. On a file, NODATACOW brings NODATASUM, and neither changes once there is data. */
export function* changeFlags(writer: Writer, inode: Inode, set: number, clear: number): Task<void> {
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
  yield* writer.reserve(2);
  // Writeback may have marked the file meanwhile.
  inode.item.flags = (inode.item.flags & ~clear) | set;
  if ((flags ^ before) & COMPRESS || clear & before & NOCOMPRESS) yield* followCompressFlag(writer, inode);
  yield* saveChanged(writer, inode);
}
