// An extent item counts the references to a tree block or a data extent, and lists them (its backrefs): inline while
// they fit, and as keyed items behind it after that.

import { getI64, getU64, highHalf, set64, viewOf } from '../base/bytes.js';
import { admitLargeNumbers } from '../base/shapes.js';
import { crc32cRaw } from '../codec/checksum/crc32c.js';
import { ItemType } from './constants.js';
import { Key, KEY_SIZE } from './key.js';
import { HEADER_SIZE, ITEM_ENTRY_SIZE } from './tree-block.js';

export const EXTENT_ITEM_SIZE = 24;
export const ExtentField = { REFS: 0, GENERATION: 8, FLAGS: 16 } as const;
export const ExtentFlag = { DATA: 1, TREE_BLOCK: 2, FULL_BACKREF: 1 << 8 } as const;

/** Whether a key's type is that of an extent item, in its full or its skinny form. */
export function isExtentItem(type: number): boolean {
  return type === ItemType.EXTENT_ITEM || type === ItemType.METADATA_ITEM;
}
/** Without skinny metadata, a tree block's item goes on with its first key and its level. */
export const TREE_BLOCK_INFO_SIZE = KEY_SIZE + 1;

/** One holder of references to an extent. @public */
export interface Backref {
  /** The item type: TREE_BLOCK_REF, SHARED_BLOCK_REF, EXTENT_DATA_REF or SHARED_DATA_REF. */
  readonly type: number;
  /** The id of the tree, or for a shared ref the address of the block that holds the reference. */
  readonly holder: number;
  /** For an EXTENT_DATA_REF, the file. Otherwise 0. */
  readonly inode: number;
  /** For an EXTENT_DATA_REF, where the extent's first byte would lie in the file, which can be negative. */
  readonly offset: number;
  /** How many references; in a delayed ref, the change in that number. */
  count: number;
}

export function treeRef(tree: number, count: number): Backref {
  return { type: ItemType.TREE_BLOCK_REF, holder: tree, inode: 0, offset: 0, count };
}

export function dataRef(tree: number, inode: number, offset: number, count: number): Backref {
  return { type: ItemType.EXTENT_DATA_REF, holder: tree, inode, offset, count };
}

admitLargeNumbers(treeRef(0, 0));

/** A reference that names the block that holds it, whichever trees that block is in. */
export function sharedRef(toData: boolean, parent: number, count: number): Backref {
  const type = toData ? ItemType.SHARED_DATA_REF : ItemType.SHARED_BLOCK_REF;
  return { type, holder: parent, inode: 0, offset: 0, count };
}

/** Whether two backrefs differ in their count at most. */
export function sameHolder(first: Backref, second: Backref): boolean {
  return (
    first.holder === second.holder &&
    first.type === second.type &&
    first.inode === second.inode &&
    first.offset === second.offset
  );
}

/** An extent item must stay below this size. */
export function maxExtentItemSize(nodeSize: number): number {
  return ((nodeSize - HEADER_SIZE) >> 4) - ITEM_ENTRY_SIZE;
}

/** Where the inline backrefs start, in the extent item at `at` whose key has the given type. */
export function inlineRefsStart(view: DataView, at: number, keyType: number): number {
  const hasInfo = keyType === ItemType.EXTENT_ITEM && view.getUint8(at + ExtentField.FLAGS) & ExtentFlag.TREE_BLOCK;
  return at + EXTENT_ITEM_SIZE + (hasInfo ? TREE_BLOCK_INFO_SIZE : 0);
}

/** The size of an inline backref, its type byte included; 0 for an unknown type. */
export function inlineRefSize(type: number): number {
  if (type === ItemType.EXTENT_DATA_REF) return 29;
  if (type === ItemType.SHARED_DATA_REF) return 13;
  const plain = type === ItemType.TREE_BLOCK_REF || type === ItemType.SHARED_BLOCK_REF;
  return plain || type === ItemType.EXTENT_OWNER_REF ? 9 : 0;
}

/** The size of a keyed backref's data. */
export function keyedRefSize(type: number): number {
  return type === ItemType.EXTENT_DATA_REF ? 28 : type === ItemType.SHARED_DATA_REF ? 4 : 0;
}

function readDataRef(view: DataView, at: number): Backref {
  return dataRef(getI64(view, at), getI64(view, at + 8), getI64(view, at + 16), view.getUint32(at + 24, true));
}

function writeDataRef(view: DataView, at: number, ref: Backref): void {
  set64(view, at, ref.holder);
  set64(view, at + 8, ref.inode);
  set64(view, at + 16, ref.offset);
  view.setUint32(at + 24, ref.count, true);
}

/** Decodes the inline backref at `at`. The owner ref of simple quotas holds no reference, so its count is 0. */
export function readInlineRef(view: DataView, at: number): Backref {
  const type = view.getUint8(at);
  if (type === ItemType.EXTENT_DATA_REF) return readDataRef(view, at + 1);
  let count = type === ItemType.EXTENT_OWNER_REF ? 0 : 1;
  if (type === ItemType.SHARED_DATA_REF) count = view.getUint32(at + 9, true);
  return { type, holder: getI64(view, at + 1), inode: 0, offset: 0, count };
}

export function writeInlineRef(view: DataView, at: number, ref: Backref): void {
  view.setUint8(at, ref.type);
  if (ref.type === ItemType.EXTENT_DATA_REF) return writeDataRef(view, at + 1, ref);
  set64(view, at + 1, ref.holder);
  if (ref.type === ItemType.SHARED_DATA_REF) view.setUint32(at + 9, ref.count, true);
}

/** Decodes the keyed backref whose data is at `at`. */
export function readKeyedRef(view: DataView, at: number, keyType: number, keyOffset: number): Backref {
  if (keyType === ItemType.EXTENT_DATA_REF) return readDataRef(view, at);
  const count = keyType === ItemType.SHARED_DATA_REF ? view.getUint32(at, true) : 1;
  return { type: keyType, holder: keyOffset, inode: 0, offset: 0, count };
}

export function writeKeyedRef(view: DataView, at: number, ref: Backref): void {
  if (ref.type === ItemType.EXTENT_DATA_REF) writeDataRef(view, at, ref);
  else if (ref.type === ItemType.SHARED_DATA_REF) view.setUint32(at, ref.count, true);
}

/** The reference count of the extent item at `at`. */
export function readRefCount(view: DataView, at: number): number {
  return getU64(view, at + ExtentField.REFS);
}

const hashInput = new Uint8Array(28);
const hashView = viewOf(hashInput);

/** The key that a backref of the extent at `address` has, or would have if it were keyed. */
export function backrefKey(address: number, ref: Backref): Key {
  if (ref.type !== ItemType.EXTENT_DATA_REF) return Key.of(address, ref.type, ref.holder);
  writeDataRef(hashView, 0, ref);
  const ofTree = crc32cRaw(0xffffffff, hashInput, 0, 8);
  const ofFile = crc32cRaw(0xffffffff, hashInput, 8, 24);
  return new Key(highHalf(address), address | 0, ref.type, ofTree >>> 1, (ofTree << 31) ^ ofFile);
}

/** The order of inline backrefs: types rise, and within a type the key offsets fall. */
export function compareInlineRefs(first: Backref, second: Backref): number {
  if (first.type !== second.type) return first.type - second.type;
  const plain = first.type !== ItemType.EXTENT_DATA_REF && first.holder >= 0 && second.holder >= 0;
  return plain ? second.holder - first.holder : backrefKey(0, second).compare(backrefKey(0, first));
}
