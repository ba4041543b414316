import { copyOf } from '../../base/bytes.js';
import { decodeText } from '../../base/text.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import {
  DIR_ENTRY_HEADER_SIZE,
  dirEntrySize,
  DirField,
  EntryType,
  nameHash,
  writeDirEntry,
} from '../../format/dir-item.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { maxItemSize } from '../../format/tree-block.js';
import { Cursor, scan } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { seekNamedEntry } from '../directory/entries.js';
import type { Inode } from './inode.js';
import { appendEntry, removeEntry } from './packed-items.js';
import type { Writer } from '../state.js';

function xattrKey(inode: Inode, name: Uint8Array): Key {
  return Key.of(inode.id, ItemType.XATTR_ITEM, nameHash(name));
}

/** A copy of an xattr's value, if the inode has it. */
export async function readXattr(inode: Inode, name: Uint8Array): Promise<Uint8Array | undefined> {
  const cursor = new Cursor(inode.subvolume.tree);
  const at = await seekNamedEntry(cursor, xattrKey(inode, name), name);
  if (at < 0) return undefined;
  return copyOf(cursor.leaf.bytes, at + DIR_ENTRY_HEADER_SIZE + name.length, at + dirEntrySize(cursor.leaf.view, at));
}

export async function listXattrs(inode: Inode): Promise<string[]> {
  const names: string[] = [];
  const last = Key.of(inode.id, ItemType.XATTR_ITEM, LAST_OFFSET);
  await scan(inode.subvolume.tree, Key.of(inode.id, ItemType.XATTR_ITEM, 0), last, (leaf, slot) => {
    const end = leaf.dataAt(slot) + leaf.dataSize(slot);
    for (let at = leaf.dataAt(slot); at < end; at += dirEntrySize(leaf.view, at)) {
      const nameAt = at + DIR_ENTRY_HEADER_SIZE;
      names.push(decodeText(leaf.bytes, nameAt, nameAt + leaf.view.getUint16(at + DirField.NAME_LENGTH, true)));
    }
  });
  return names;
}

/** The longest value that this name can have, beside the other names with its hash. */
export async function roomForXattr(inode: Inode, name: Uint8Array): Promise<number> {
  const cursor = new Cursor(inode.subvolume.tree);
  const key = xattrKey(inode, name);
  const at = await seekNamedEntry(cursor, key, name);
  const others = (await cursor.seek(key)) ? cursor.dataSize - (at < 0 ? 0 : dirEntrySize(cursor.leaf.view, at)) : 0;
  return maxItemSize(cursor.tree.store.nodeSize) - others - DIR_ENTRY_HEADER_SIZE - name.length;
}

/** Removes an xattr. Tells whether there was one. */
export async function deleteXattr(inode: Inode, name: Uint8Array): Promise<boolean> {
  const editor = new Editor(inode.subvolume.tree);
  const at = await seekNamedEntry(editor, xattrKey(inode, name), name);
  if (at >= 0) await removeEntry(editor, at, dirEntrySize(editor.leaf.view, at));
  return at >= 0;
}

/** Adds or replaces an xattr that fits. */
export async function writeXattr(writer: Writer, inode: Inode, name: Uint8Array, value: Uint8Array): Promise<void> {
  await deleteXattr(inode, name);
  const editor = new Editor(inode.subvolume.tree);
  const at = await appendEntry(editor, xattrKey(inode, name), DIR_ENTRY_HEADER_SIZE + name.length + value.length);
  const fields = { location: FIRST_KEY, transid: writer.generation, type: EntryType.XATTR, name, value };
  writeDirEntry(editor.dirtyLeaf.bytes, editor.leaf.view, at, fields);
}
