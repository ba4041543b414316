import { BtrfsError, corrupt } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { maxInlineBytes } from '../../format/file-extent.js';
import { Mode } from '../../format/inode-item.js';
import type { Superblock } from '../../format/superblock.js';
import type { Task } from '../../task/task.js';
import { insertInline, readInline } from '../data/inline.js';
import type { Inode, InodeChange, InodeWriter } from '../inode/inode.js';
import { saveInode } from '../inode/storage.js';
import { CREATE_ITEMS, createInode, type NewName, prepareInode } from './create.js';
import type { Entry, Slot } from './entries.js';

/** The longest path or symlink target, in bytes, as on Linux. */
export const MAX_PATH_LENGTH = 4095;

/** Refuses what cannot be the target of a symlink. */
export function requireSymlinkTarget({ sectorSize, nodeSize }: Superblock, target: Uint8Array): void {
  const limit = Math.min(MAX_PATH_LENGTH, maxInlineBytes(sectorSize, nodeSize));
  if (target.length === 0) throw new BtrfsError('ENOENT', 'a symbolic link needs a target');
  if (target.length > limit) throw new BtrfsError('ENAMETOOLONG', `the link's target is longer than ${limit} bytes`);
}

export function* createSymlink(writer: InodeWriter, slot: Slot, target: Uint8Array): Task<Inode> {
  requireSymlinkTarget(writer.state.superblock, target);
  const name = yield* prepareInode(slot);
  yield* writer.reserveIn(name.directory.subvolume.id, CREATE_ITEMS + 1);
  return yield* writer.change((change) => insertSymlink(change, name, target));
}

/** The caller has reserved `CREATE_ITEMS` and one more. */
export function* insertSymlink(change: InodeChange, name: NewName, target: Uint8Array): Task<Inode> {
  const inode = yield* createInode(change, name, Mode.SYMLINK | 0o777);
  yield* insertInline(change, inode, { bytes: target, compression: 0, length: target.length });
  inode.item.size = target.length;
  yield* saveInode(change, inode);
  return inode;
}

/** The target of a symlink. */
export function* readSymlink(link: Entry): Task<Uint8Array> {
  if (link.type !== EntryType.SYMLINK) throw new BtrfsError('EINVAL', 'not a symbolic link');
  const stored = yield* readInline(link.subvolume, link.id);
  if (!stored) throw corrupt(`the symbolic link with inode ${link.id} has no target`);
  // Some tools store a closing NUL.
  return stored.includes(0) ? stored.subarray(0, stored.indexOf(0)) : stored;
}
