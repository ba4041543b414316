// Items that hold several entries, one after another: directory entries with one hash, xattrs, and inode refs.

import type { Key } from '../format/key.js';
import type { Editor } from '../tree/editor.js';

/** Makes room for an entry at the end of an item, which is made if need be. Returns where it lies in the leaf. */
export async function appendEntry(editor: Editor, key: Key, size: number): Promise<number> {
  if (await editor.seek(key)) await editor.splice(editor.dataSize, size);
  else await editor.insertHere([key], [size]);
  return editor.dataAt + editor.dataSize - size;
}

/** Removes the entry that lies at `at` in the editor's leaf, and the item too if that was all of it. */
export async function removeEntry(editor: Editor, at: number, size: number): Promise<void> {
  await (size === editor.dataSize ? editor.remove() : editor.splice(at - editor.dataAt, -size));
}
