import { copyOf, viewOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import { ItemType } from '../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, dirEntrySize, DirField } from '../format/dir-item.js';
import {
  type Backref,
  inlineRefSize,
  inlineRefsStart,
  isExtentItem,
  readInlineRef,
  readKeyedRef,
} from '../format/extent-item.js';
import { type FileExtent, readFileExtent } from '../format/file-extent.js';
import { type InodeItem, readInodeItem } from '../format/inode-item.js';
import { type InodeRef, readInodeRefs } from '../format/inode-ref.js';
import { Key } from '../format/key.js';

/** One item of a tree. @public */
export interface Item {
  /** Its place in the tree. */
  readonly key: Key;
  /** A copy of its bytes. */
  readonly data: Uint8Array;
}

/** A directory entry or an xattr. @public */
export interface DirEntry {
  /** The key of the inode item or root item that it leads to; zeros for an xattr. */
  readonly location: Key;
  /** 1 for a file, 2 for a directory, 7 for a symlink, 8 for an xattr. */
  readonly type: number;
  /** The name's bytes. */
  readonly name: Uint8Array;
  /** Empty, except for an xattr. */
  readonly value: Uint8Array;
}

/** A view of an item that has one of the given types. Its size was validated when its block was read. */
function viewAs({ key, data }: Item, ...types: (keyof typeof ItemType)[]): DataView {
  if (types.some((name) => ItemType[name] === key.type)) return viewOf(data);
  throw new BtrfsError('EINVAL', `the item ${key.toString()} is no ${types.join(' or ')}`);
}

/** Decodes an INODE_ITEM. @public */
export function decodeInodeItem(item: Item): InodeItem {
  return readInodeItem(viewAs(item, 'INODE_ITEM'), 0);
}

/** Decodes an INODE_REF or INODE_EXTREF. @public */
export function decodeInodeRefs(item: Item): InodeRef[] {
  return readInodeRefs(item.data, viewAs(item, 'INODE_REF', 'INODE_EXTREF'), 0, item.data.length, item.key);
}

/** Decodes an EXTENT_DATA item. @public */
export function decodeFileExtent(item: Item): FileExtent {
  return readFileExtent(viewAs(item, 'EXTENT_DATA'), 0);
}

/** Decodes a DIR_ITEM, DIR_INDEX or XATTR_ITEM. @public */
export function decodeDirEntries(item: Item): DirEntry[] {
  const { data } = item;
  const view = viewAs(item, 'DIR_ITEM', 'DIR_INDEX', 'XATTR_ITEM');
  const entries: DirEntry[] = [];
  for (let at = 0; at < data.length; at += dirEntrySize(view, at)) {
    const nameAt = at + DIR_ENTRY_HEADER_SIZE;
    const valueAt = nameAt + view.getUint16(at + DirField.NAME_LENGTH, true);
    entries.push({
      location: Key.read(view, at),
      type: data[at + DirField.TYPE],
      name: copyOf(data, nameAt, valueAt),
      value: copyOf(data, valueAt, at + dirEntrySize(view, at)),
    });
  }
  return entries;
}

/** The backrefs in an item of the extent tree: the inline ones of an extent item, or a keyed one. Others have none. @public */
export function decodeBackrefs({ key, data }: Item): Backref[] {
  const view = viewOf(data);
  if (!isExtentItem(key.type)) {
    const keyed = key.type >= ItemType.TREE_BLOCK_REF && inlineRefSize(key.type) > 0;
    return keyed ? [readKeyedRef(view, 0, key.type, key.offset)] : [];
  }
  const refs: Backref[] = [];
  for (let at = inlineRefsStart(view, 0, key.type); at < data.length; at += inlineRefSize(data[at])) {
    refs.push(readInlineRef(view, at));
  }
  return refs;
}

/** Refuses anything but a key. */
export function requireKey(key: Key): Key {
  if (key instanceof Key) return key;
  throw new BtrfsError('EINVAL', 'expected a Key, such as Key.of(256, ItemType.INODE_ITEM, 0)');
}
