// Items that hold several entries, one after another: directory entries with one hash, xattrs, and inode refs.

import { andThen, type MaybePromise } from '../../base/promises.js';
import type { Key } from '../../format/key.js';
import type { Editor } from '../../tree/editor.js';

/** Makes room for an entry at the end of an item, which is made if need be. Returns where it lies in the leaf. */
export function appendEntry(editor: Editor, key: Key, size: number): MaybePromise<number> {
  const growing = andThen(editor.seek(key), (found) =>
    found ? editor.splice(editor.dataSize, size) : editor.insertHere([key], [size]),
  );
  return andThen(growing, () => editor.dataAt + editor.dataSize - size);
}

/** Removes the entry that lies at `at` in the editor's leaf, and the item too if that was all of it. */
export function removeEntry(editor: Editor, at: number, size: number): MaybePromise<void> {
  return size === editor.dataSize ? editor.remove() : editor.splice(at - editor.dataAt, -size);
}
