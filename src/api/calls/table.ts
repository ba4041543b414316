import {
  access,
  chmod,
  chown,
  getFlags,
  lchmod,
  lchown,
  lstat,
  lutimes,
  setFlags,
  stat,
  utimes,
} from './attributes.js';
import { appendFile, readFile, truncate, writeFile } from './contents.js';
import { copyFile, dedupe, reflink } from './copying.js';
import { mkdir, mkdtemp, rm, rmdir } from './directories.js';
import { readdir } from './listing.js';
import { link, mknod, readlink, realpath, rename, symlink, unlink } from './names.js';
import { statfs } from './statfs.js';
import {
  getxattr,
  lgetxattr,
  listxattr,
  llistxattr,
  lremovexattr,
  lsetxattr,
  removexattr,
  setxattr,
} from './xattrs.js';

/** The calls on paths that are one operation of a backend each. A call that is added here is offered in every form. */
export const PATH_CALLS = {
  access,
  appendFile,
  chmod,
  chown,
  copyFile,
  dedupe,
  getFlags,
  getxattr,
  lchmod,
  lchown,
  lgetxattr,
  link,
  listxattr,
  llistxattr,
  lremovexattr,
  lsetxattr,
  lstat,
  lutimes,
  mkdir,
  mkdtemp,
  mknod,
  readdir,
  readFile,
  readlink,
  realpath,
  reflink,
  removexattr,
  rename,
  rm,
  rmdir,
  setFlags,
  setxattr,
  stat,
  statfs,
  symlink,
  truncate,
  unlink,
  utimes,
  writeFile,
};
