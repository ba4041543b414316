import { getI64, getU64, set64, TWO_32 } from '../base/bytes.js';
import type { Timestamp } from '../base/environment.js';
import { admitLargeNumbers } from '../base/shapes.js';

export const INODE_ITEM_SIZE = 160;
/** Offsets of the fields that are read without decoding the whole item. */
export const InodeField = {
  GENERATION: 0,
  TRANSID: 8,
  SIZE: 16,
  NBYTES: 24,
  NLINK: 40,
  UID: 44,
  GID: 48,
  MODE: 52,
  FLAGS: 64,
  READ_ONLY_FLAGS: 68,
} as const;

export const InodeFlag = {
  NODATASUM: 1 << 0,
  NODATACOW: 1 << 1,
  NOCOMPRESS: 1 << 3,
  PREALLOC: 1 << 4,
  IMMUTABLE: 1 << 6,
  APPEND: 1 << 7,
  COMPRESS: 1 << 11,
} as const;

/** The bits of a mode. */
export const Mode = {
  TYPE_MASK: 0o170000,
  SOCKET: 0o140000,
  SYMLINK: 0o120000,
  FILE: 0o100000,
  BLOCK_DEVICE: 0o060000,
  DIRECTORY: 0o040000,
  CHARACTER_DEVICE: 0o020000,
  FIFO: 0o010000,
  SET_UID: 0o4000,
  SET_GID: 0o2000,
  STICKY: 0o1000,
  PERMISSIONS: 0o7777,
} as const;

/** The attributes of a file. @public */
export interface InodeItem {
  /** The transaction that made the inode. */
  generation: number;
  /** The transaction that last changed it. */
  transid: number;
  /** In bytes. It rounds beyond 2^53 - 1, where `exactSize` has the value. */
  size: number;
  /** Set only for a size that a `number` cannot hold. */
  exactSize: bigint | undefined;
  /** The bytes of its extents, holes aside. */
  nbytes: number;
  /** How many names it has. */
  nlink: number;
  /** Its owner. */
  uid: number;
  /** Its group. */
  gid: number;
  /** Its type and permissions. */
  mode: number;
  /** For a device node, `major << 20 | minor`. */
  rdev: number;
  /** btrfs's inode flags. */
  flags: number;
  /** The flags that an older Linux may only read, such as verity. */
  readOnlyFlags: number;
  /** The low half of a counter of changes. */
  sequence: number;
  /** Last access. */
  atime: Timestamp;
  /** Last change of any kind. */
  ctime: Timestamp;
  /** Last change of contents. */
  mtime: Timestamp;
  /** Birth. */
  otime: Timestamp;
}

export const NO_TIME: Timestamp = { seconds: 0, nanoseconds: 0 };

/** The attributes of a new, empty inode with one link, owned by root. */
export function newInodeItem(mode: number, generation: number, now: Timestamp): InodeItem {
  return {
    generation,
    transid: generation,
    size: 0,
    exactSize: undefined,
    nbytes: 0,
    nlink: 1,
    uid: 0,
    gid: 0,
    mode,
    rdev: 0,
    flags: 0,
    readOnlyFlags: 0,
    sequence: 0,
    atime: now,
    ctime: now,
    mtime: now,
    otime: now,
  };
}

admitLargeNumbers(newInodeItem(0, 0, { seconds: 0, nanoseconds: 0 }));

export function readTimestamp(view: DataView, at: number): Timestamp {
  return { seconds: getI64(view, at), nanoseconds: view.getUint32(at + 8, true) };
}

export function writeTimestamp(view: DataView, at: number, time: Timestamp): void {
  // The greatest time that Linux stores rounds up to 2^63, which would wrap to the least.
  if (time.seconds >= 2 ** 63) view.setBigInt64(at, 2n ** 63n - 1n, true);
  else set64(view, at, time.seconds);
  view.setUint32(at + 8, time.nanoseconds, true);
}

/** Decodes the inode item at `at`. @public */
export function readInodeItem(view: DataView, at: number): InodeItem {
  const signed = getI64(view, at + 16);
  const size = signed < 0 ? signed + TWO_32 * TWO_32 : signed;
  return {
    generation: getU64(view, at),
    transid: getI64(view, at + 8),
    size,
    exactSize: size > Number.MAX_SAFE_INTEGER ? view.getBigUint64(at + 16, true) : undefined,
    nbytes: getI64(view, at + 24),
    nlink: view.getUint32(at + 40, true),
    uid: view.getUint32(at + 44, true),
    gid: view.getUint32(at + 48, true),
    mode: view.getUint32(at + 52, true),
    rdev: view.getUint32(at + 56, true),
    flags: view.getInt32(at + InodeField.FLAGS, true),
    readOnlyFlags: view.getInt32(at + 68, true),
    sequence: view.getInt32(at + 72, true),
    atime: readTimestamp(view, at + 112),
    ctime: readTimestamp(view, at + 124),
    mtime: readTimestamp(view, at + 136),
    otime: readTimestamp(view, at + 148),
  };
}

/** Encodes an inode item over zeros or over its older self. */
export function writeInodeItem(view: DataView, at: number, item: InodeItem): void {
  set64(view, at, item.generation);
  set64(view, at + 8, item.transid);
  if (item.exactSize === undefined) set64(view, at + 16, item.size);
  else view.setBigUint64(at + 16, item.exactSize, true);
  set64(view, at + 24, item.nbytes);
  view.setUint32(at + 40, item.nlink, true);
  view.setUint32(at + 44, item.uid, true);
  view.setUint32(at + 48, item.gid, true);
  view.setUint32(at + 52, item.mode, true);
  view.setUint32(at + 56, item.rdev, true);
  view.setInt32(at + InodeField.FLAGS, item.flags, true);
  view.setInt32(at + 68, item.readOnlyFlags, true);
  view.setInt32(at + 72, item.sequence, true);
  writeTimestamp(view, at + 112, item.atime);
  writeTimestamp(view, at + 124, item.ctime);
  writeTimestamp(view, at + 136, item.mtime);
  writeTimestamp(view, at + 148, item.otime);
}

/** Whether the stored item at `at` has the owner, group and mode of `item`. */
export function hasSameRights(view: DataView, at: number, { uid, gid, mode }: InodeItem): boolean {
  return (
    view.getUint32(at + InodeField.MODE, true) === mode &&
    view.getUint32(at + InodeField.UID, true) === uid &&
    view.getUint32(at + InodeField.GID, true) === gid
  );
}
