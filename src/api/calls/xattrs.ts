import { asHostBytes } from '#platform';
import { getXattrAsCaller, removeXattrAsCaller, setXattrAsCaller } from '../../files/access/xattrs.js';
import { listXattrs } from '../../files/inode/xattr-items.js';
import type { Follow } from '../../files/path/walk.js';
import type { Task } from '../../task/task.js';
import type { Bytes } from '../arguments/encodings.js';
import { type Path, toBytes, toText } from '../arguments/values.js';
import { changeInode, type Context, inspectInode } from '../context.js';

/** Extended attributes. A name begins with `user.`, `trusted.`, `security.` or `btrfs.`, or is that of an ACL. @public */
export interface XattrCalls {
  /** The value of an xattr, or ENODATA. */
  getxattr(path: Path, name: string): Promise<Bytes>;
  /** Adds or replaces an xattr. */
  setxattr(path: Path, name: string, value: string | Uint8Array): Promise<void>;
  /** The names of a file's xattrs. */
  listxattr(path: Path): Promise<string[]>;
  /** Removes an xattr, or gives ENODATA. */
  removexattr(path: Path, name: string): Promise<void>;
  /** `getxattr` for a symlink itself. */
  lgetxattr(path: Path, name: string): Promise<Bytes>;
  /** `setxattr` for a symlink itself. */
  lsetxattr(path: Path, name: string, value: string | Uint8Array): Promise<void>;
  /** `listxattr` for a symlink itself. */
  llistxattr(path: Path): Promise<string[]>;
  /** `removexattr` for a symlink itself. */
  lremovexattr(path: Path, name: string): Promise<void>;
}

function* getAt(context: Context, syscall: string, path: Path, follow: Follow, name: string): Task<Bytes> {
  toText(name, 'name');
  return asHostBytes(
    yield* inspectInode(context, syscall, path, follow, (inode, caller) => getXattrAsCaller(caller, inode, name)),
  ) as Bytes;
}

function* setAt(
  context: Context,
  syscall: string,
  path: Path,
  follow: Follow,
  name: string,
  given: string | Uint8Array,
): Task<void> {
  toText(name, 'name');
  const value = toBytes(given, 'utf8', 'value');
  yield* changeInode(context, syscall, path, follow, (writer, inode) => setXattrAsCaller(writer, inode, name, value));
}

function* removeAt(context: Context, syscall: string, path: Path, follow: Follow, name: string): Task<void> {
  toText(name, 'name');
  yield* changeInode(context, syscall, path, follow, (writer, inode) => removeXattrAsCaller(writer, inode, name));
}

/** See {@link XattrCalls.getxattr}. */
export function getxattr(context: Context, path: Path, name: string): Task<Bytes> {
  return getAt(context, 'getxattr', path, 'follow', name);
}

/** See {@link XattrCalls.setxattr}. */
export function setxattr(context: Context, path: Path, name: string, value: string | Uint8Array): Task<void> {
  return setAt(context, 'setxattr', path, 'follow', name, value);
}

/** See {@link XattrCalls.listxattr}. */
export function listxattr(context: Context, path: Path): Task<string[]> {
  return inspectInode(context, 'listxattr', path, 'follow', listXattrs);
}

/** See {@link XattrCalls.removexattr}. */
export function removexattr(context: Context, path: Path, name: string): Task<void> {
  return removeAt(context, 'removexattr', path, 'follow', name);
}

/** See {@link XattrCalls.lgetxattr}. */
export function lgetxattr(context: Context, path: Path, name: string): Task<Bytes> {
  return getAt(context, 'lgetxattr', path, 'slashed', name);
}

/** See {@link XattrCalls.lsetxattr}. */
export function lsetxattr(context: Context, path: Path, name: string, value: string | Uint8Array): Task<void> {
  return setAt(context, 'lsetxattr', path, 'slashed', name, value);
}

/** See {@link XattrCalls.llistxattr}. */
export function llistxattr(context: Context, path: Path): Task<string[]> {
  return inspectInode(context, 'llistxattr', path, 'slashed', listXattrs);
}

/** See {@link XattrCalls.lremovexattr}. */
export function lremovexattr(context: Context, path: Path, name: string): Task<void> {
  return removeAt(context, 'lremovexattr', path, 'slashed', name);
}
