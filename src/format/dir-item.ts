// DIR_ITEM, DIR_INDEX and XATTR_ITEM share one layout. Names with the same hash lie in one item, one after another.

import { bytesMatch, set64 } from '../base/bytes.js';
import { crc32cRaw } from '../codec/checksum/crc32c.js';
import { Mode } from './inode-item.js';
import type { Key } from './key.js';

export const DIR_ENTRY_HEADER_SIZE = 30;
export const DirField = {
  LOCATION: 0,
  LOCATION_TYPE: 8,
  LOCATION_OFFSET: 9,
  TRANSID: 17,
  VALUE_LENGTH: 25,
  NAME_LENGTH: 27,
  TYPE: 29,
} as const;
/** Indexes 0 and 1 stand for `.` and `..`. */
export const FIRST_DIR_INDEX = 2;

/** The type that a directory entry gives its target. */
export const EntryType = {
  FILE: 1,
  DIRECTORY: 2,
  CHARACTER_DEVICE: 3,
  BLOCK_DEVICE: 4,
  FIFO: 5,
  SOCKET: 6,
  SYMLINK: 7,
  XATTR: 8,
} as const;

/** The type bits of a mode, for each entry type. */
export const MODE_OF_ENTRY_TYPE: readonly number[] = [
  0,
  Mode.FILE,
  Mode.DIRECTORY,
  Mode.CHARACTER_DEVICE,
  Mode.BLOCK_DEVICE,
  Mode.FIFO,
  Mode.SOCKET,
  Mode.SYMLINK,
];

/** The entry type for a mode, or less than 1 if the mode has no valid type. */
export function entryTypeOf(mode: number): number {
  return MODE_OF_ENTRY_TYPE.indexOf(mode & Mode.TYPE_MASK);
}

/** The key offset of a DIR_ITEM or XATTR_ITEM. */
export function nameHash(bytes: Uint8Array, start = 0, end = bytes.length): number {
  return crc32cRaw(0xfffffffe, bytes, start, end);
}

/** The size of the entry at `at`. */
export function dirEntrySize(view: DataView, at: number): number {
  const nameLength = view.getUint16(at + DirField.NAME_LENGTH, true);
  return DIR_ENTRY_HEADER_SIZE + nameLength + view.getUint16(at + DirField.VALUE_LENGTH, true);
}

/** Where the entry for `name` starts within the item at `[start, end)`, or -1. */
export function findDirEntry(bytes: Uint8Array, view: DataView, start: number, end: number, name: Uint8Array): number {
  for (let at = start; at < end; at += dirEntrySize(view, at)) {
    const sameLength = view.getUint16(at + DirField.NAME_LENGTH, true) === name.length;
    if (sameLength && bytesMatch(bytes, at + DIR_ENTRY_HEADER_SIZE, name)) return at;
  }
  return -1;
}

/** A directory entry or an xattr, for encoding. */
export interface DirEntryFields {
  /** The key of the inode item or root item that it leads to; zeros for an xattr. */
  readonly location: Key;
  readonly transid: number;
  readonly type: number;
  readonly name: Uint8Array;
  /** Empty, except for an xattr. */
  readonly value: Uint8Array;
}

export function writeDirEntry(bytes: Uint8Array, view: DataView, at: number, entry: DirEntryFields): void {
  entry.location.write(view, at);
  set64(view, at + DirField.TRANSID, entry.transid);
  view.setUint16(at + DirField.VALUE_LENGTH, entry.value.length, true);
  view.setUint16(at + DirField.NAME_LENGTH, entry.name.length, true);
  bytes[at + DirField.TYPE] = entry.type;
  bytes.set(entry.name, at + DIR_ENTRY_HEADER_SIZE);
  if (entry.value.length > 0) bytes.set(entry.value, at + DIR_ENTRY_HEADER_SIZE + entry.name.length);
}
