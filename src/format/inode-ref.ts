// An inode's names. An INODE_REF holds those in one directory, which its key names. Those that do not fit go to
// INODE_EXTREFs, which are keyed by a hash and so begin with the directory.

import { bytesMatch, copyOf, getU64, set64 } from '../base/bytes.js';
import { crc32cRaw } from '../codec/checksum/crc32c.js';
import { ItemType } from './constants.js';
import { Key } from './key.js';

/** One name of an inode. @public */
export interface InodeRef {
  /** The directory that holds the name. */
  readonly parent: number;
  /** The offset of its DIR_INDEX there. */
  readonly index: number;
  /** The name's bytes. */
  readonly name: Uint8Array;
}

/** The bytes before the name, in an entry of an item of this type. They end with the index and the name's length. */
export function refHeaderSize(type: number): number {
  return type === ItemType.INODE_EXTREF ? 18 : 10;
}

/** Where those two fields lie, counted from the name. */
export const RefField = { INDEX: -10, NAME_LENGTH: -2 } as const;

export function extrefKey(inode: number, parent: number, name: Uint8Array): Key {
  return Key.of(inode, ItemType.INODE_EXTREF, crc32cRaw(parent >>> 0, name, 0, name.length));
}

/** Decodes the INODE_REF or INODE_EXTREF item that lies at `[start, end)` and has the given key. @public */
export function readInodeRefs(bytes: Uint8Array, view: DataView, start: number, end: number, key: Key): InodeRef[] {
  const refs: InodeRef[] = [];
  for (let at = start; at < end;) {
    const nameAt = at + refHeaderSize(key.type);
    const parent = key.type === ItemType.INODE_EXTREF ? getU64(view, at) : key.offset;
    at = nameAt + view.getUint16(nameAt + RefField.NAME_LENGTH, true);
    refs.push({ parent, index: getU64(view, nameAt + RefField.INDEX), name: copyOf(bytes, nameAt, at) });
  }
  return refs;
}

/** Where the entry for a name in the directory `parent` starts within the item at `[start, end)`, or -1. */
export function findInodeRef(
  bytes: Uint8Array,
  view: DataView,
  start: number,
  end: number,
  type: number,
  parent: number,
  name: Uint8Array,
): number {
  const headerSize = refHeaderSize(type);
  for (let at = start; at < end;) {
    const length = view.getUint16(at + headerSize + RefField.NAME_LENGTH, true);
    const sameName = length === name.length && bytesMatch(bytes, at + headerSize, name);
    if (sameName && (type === ItemType.INODE_REF || getU64(view, at) === parent)) return at;
    at += headerSize + length;
  }
  return -1;
}

/** Encodes one entry of an item of the given type. */
export function writeInodeRef(bytes: Uint8Array, view: DataView, at: number, type: number, ref: InodeRef): void {
  const nameAt = at + refHeaderSize(type);
  if (type === ItemType.INODE_EXTREF) set64(view, at, ref.parent);
  set64(view, nameAt + RefField.INDEX, ref.index);
  view.setUint16(nameAt + RefField.NAME_LENGTH, ref.name.length, true);
  bytes.set(ref.name, nameAt);
}
