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
import { Mode } from '../../format/inode-item.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { maxItemSize } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import { Cursor, scan } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Inode, InodeChange } from './inode.js';
import { appendEntry, removeEntry, seekNamedEntry } from './packed-items.js';

function xattrKey(inode: Inode, name: Uint8Array): Key {
  return Key.of(inode.id, ItemType.XATTR_ITEM, nameHash(name));
}

/** A copy of an xattr's value, if the inode has it. */
export function* readXattr(inode: Inode, name: Uint8Array): Task<Uint8Array | undefined> {
  const cursor = new Cursor(inode.subvolume.tree);
  const at = yield* seekNamedEntry(cursor, xattrKey(inode, name), name);
  if (at < 0) return undefined;
  return copyOf(cursor.leaf.bytes, at + DIR_ENTRY_HEADER_SIZE + name.length, at + dirEntrySize(cursor.leaf.view, at));
}

/** Reads the leaf in which a change of an xattr begins, so that damage there refuses the call and aborts nothing. */
export function probeXattr(inode: Inode, name: Uint8Array): Task<unknown> {
  return new Cursor(inode.subvolume.tree).seek(xattrKey(inode, name));
}

export function* listXattrs(inode: Inode): Task<string[]> {
  const names: string[] = [];
  const last = Key.of(inode.id, ItemType.XATTR_ITEM, LAST_OFFSET);
  yield* scan(inode.subvolume.tree, Key.of(inode.id, ItemType.XATTR_ITEM, 0), last, (leaf, slot) => {
    const end = leaf.dataAt(slot) + leaf.dataSize(slot);
    for (let at = leaf.dataAt(slot); at < end; at += dirEntrySize(leaf.view, at)) {
      const nameAt = at + DIR_ENTRY_HEADER_SIZE;
      names.push(decodeText(leaf.bytes, nameAt, nameAt + leaf.view.getUint16(at + DirField.NAME_LENGTH, true)));
    }
  });
  return names;
}

/** The longest value that this name can have, beside the other names with its hash. */
export function* roomForXattr(inode: Inode, name: Uint8Array): Task<number> {
  const cursor = new Cursor(inode.subvolume.tree);
  const key = xattrKey(inode, name);
  const at = yield* seekNamedEntry(cursor, key, name);
  const others = (yield* cursor.seek(key)) ? cursor.dataSize - (at < 0 ? 0 : dirEntrySize(cursor.leaf.view, at)) : 0;
  return maxItemSize(cursor.tree.store.nodeSize) - others - DIR_ENTRY_HEADER_SIZE - name.length;
}

/** Removes an xattr. Tells whether there was one. */
export function* deleteXattr(inode: Inode, name: Uint8Array): Task<boolean> {
  const editor = new Editor(inode.subvolume.tree);
  const at = yield* seekNamedEntry(editor, xattrKey(inode, name), name);
  if (inode.type === Mode.DIRECTORY) {
    // Every change to an xattr comes by here, and it may be an ACL.
    inode.subvolume.lacksDefaultAcl.set(inode.id, false);
    inode.subvolume.state.subvolumes.rightsChanges++;
  }
  if (at >= 0) yield* removeEntry(editor, at, dirEntrySize(editor.leaf.view, at));
  return at >= 0;
}

/** Adds or replaces an xattr that fits. */
export function* writeXattr(change: InodeChange, inode: Inode, name: Uint8Array, value: Uint8Array): Task<void> {
  yield* deleteXattr(inode, name);
  const editor = new Editor(inode.subvolume.tree);
  const at = yield* appendEntry(editor, xattrKey(inode, name), DIR_ENTRY_HEADER_SIZE + name.length + value.length);
  const fields = { location: FIRST_KEY, transid: change.generation, type: EntryType.XATTR, name, value };
  writeDirEntry(editor.dirtyLeaf.bytes, editor.leaf.view, at, fields);
}
