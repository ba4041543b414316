import type { Context } from '../context.js';
import type { TasksOf } from '../drivers.js';
import {
  access,
  type AttributeCalls,
  chmod,
  chown,
  getFlags,
  lchown,
  lstat,
  lutimes,
  setFlags,
  stat,
  utimes,
} from './attributes.js';
import { appendFile, type ContentCalls, open, readFile, truncate, writeFile } from './contents.js';
import { type CopyCalls, copyFile, dedupe, reflink } from './copying.js';
import { cp } from './cp.js';
import { type DirectoryCalls, mkdir, mkdtemp, rm, rmdir } from './directories.js';
import { type ListingCalls, opendir, readdir } from './listing.js';
import { link, mknod, type NameCalls, readlink, realpath, rename, symlink, unlink } from './names.js';
import { type SpaceCalls, statfs } from './statfs.js';
import {
  getxattr,
  lgetxattr,
  listxattr,
  llistxattr,
  lremovexattr,
  lsetxattr,
  removexattr,
  setxattr,
  type XattrCalls,
} from './xattrs.js';

type Calls = AttributeCalls &
  ContentCalls &
  CopyCalls &
  DirectoryCalls &
  ListingCalls &
  NameCalls &
  SpaceCalls &
  XattrCalls;

/** The calls whose result is plain data, and so the same in every form. */
export const PATH_CALLS = {
  access,
  appendFile,
  chmod,
  chown,
  copyFile,
  cp,
  dedupe,
  getFlags,
  getxattr,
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

/** Those, and the calls that give an object with promise calls of its own. */
export const PROMISE_CALLS = { ...PATH_CALLS, open, opendir } satisfies TasksOf<Calls, Context>;
