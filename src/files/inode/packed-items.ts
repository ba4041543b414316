// Items that hold several entries, one after another: directory entries with one hash, xattrs, and inode refs.

import type { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { Editor } from '../../tree/editor.js';

/** Makes room for an entry at the end of an item, which is made if need be. Returns where it lies in the leaf. */
export function* appendEntry(editor: Editor, key: Key, size: number): Task<number> {
  if (yield* editor.seek(key)) yield* editor.splice(editor.dataSize, size);
  else yield* editor.insertHere([key], [size]);
  return editor.dataAt + editor.dataSize - size;
}

/** Removes the entry that lies at `at` in the editor's leaf, and the item too if that was all of it. */
export function* removeEntry(editor: Editor, at: number, size: number): Task<void> {
  return size === editor.dataSize ? yield* editor.remove() : yield* editor.splice(at - editor.dataAt, -size);
}
