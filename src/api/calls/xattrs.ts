import { asHostBytes } from '#platform';
import type { Follow } from '../../files/path/walk.js';
import { listXattrs } from '../../files/inode/xattr-items.js';
import { getXattr, removeXattr, setXattr } from '../../files/inode/xattrs.js';
import { type Path, toBytes, toText } from '../arguments/values.js';
import { changeInode, type Context, inspectInode } from '../context.js';
import type { Bytes } from '../arguments/encodings.js';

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

function callsWith(
  context: Context,
  prefix: string,
  follow: Follow,
): Pick<XattrCalls, 'getxattr' | 'setxattr' | 'listxattr' | 'removexattr'> {
  return {
    async getxattr(path, name) {
      toText(name, 'name');
      const value = await inspectInode(context, `${prefix}getxattr`, path, follow, (inode) => getXattr(inode, name));
      return asHostBytes(value) as Bytes;
    },
    async setxattr(path, name, given) {
      toText(name, 'name');
      const value = toBytes(given, 'utf8', 'value');
      await changeInode(context, `${prefix}setxattr`, path, follow, (writer, inode) =>
        setXattr(writer, inode, name, value),
      );
    },
    listxattr: (path) => inspectInode(context, `${prefix}listxattr`, path, follow, listXattrs),
    async removexattr(path, name) {
      toText(name, 'name');
      await changeInode(context, `${prefix}removexattr`, path, follow, (writer, inode) =>
        removeXattr(writer, inode, name),
      );
    },
  };
}

export function xattrCalls(context: Context): XattrCalls {
  const own = callsWith(context, 'l', 'slashed');
  return {
    ...callsWith(context, '', 'follow'),
    lgetxattr: own.getxattr,
    lsetxattr: own.setxattr,
    llistxattr: own.listxattr,
    lremovexattr: own.removexattr,
  };
}
