// Items that hold several entries, one after another: directory entries with one hash, xattrs, and inode refs.

import { findDirEntry } from '../../format/dir-item.js';
import type { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { Cursor } from '../../tree/cursor.js';
import type { Editor } from '../../tree/editor.js';

/** Makes room for an entry at the end of an item, which is made if need be. Returns where it lies in the leaf. */
export function* appendEntry(editor: Editor, key: Key, size: number): Task<number> {
  if (yield* editor.seek(key)) yield* editor.splice(editor.dataSize, size);
  else yield* editor.insertHere([key], [size]);
  return editor.dataAt + editor.dataSize - size;
}

/** Removes the entry that lies at `at` in the editor's leaf, and the item too if that was all of it. */
export function removeEntry(editor: Editor, at: number, size: number): Task<void> {
  return size === editor.dataSize ? editor.remove() : editor.splice(at - editor.dataAt, -size);
}

/** The place in the leaf of the directory entry or xattr with this name, in the item that the cursor is on; or -1. */
export function findNamedEntry({ leaf, dataAt, dataSize }: Cursor, name: Uint8Array): number {
  return findDirEntry(leaf.bytes, leaf.view, dataAt, dataAt + dataSize, name);
}

/** Like `findNamedEntry`, after going to the item under `key`. */
export function* seekNamedEntry(cursor: Cursor, key: Key, name: Uint8Array): Task<number> {
  return (yield* cursor.seek(key)) ? findNamedEntry(cursor, name) : -1;
}
