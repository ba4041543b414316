import { getU64 } from '../base/bytes.js';
import { deleteInode } from '../files/directory/orphans.js';
import { findInode } from '../files/inode/storage.js';
import type { FileChange, Writer } from '../files/state.js';
import { ItemType, ObjectId } from '../format/constants.js';
import { Key, KEY_SIZE } from '../format/key.js';
import { ready, type Task } from '../task/task.js';
import { Purpose } from '../transaction/space-need.js';
import { Editor } from '../tree/editor.js';

/**
 * Removes the old (v1) free-space cache, which we would not keep up to date. It lives in files of the root tree, each
 * named by a header item. Linux makes them anew.
 */
export function* removeOldSpaceCache(writer: Writer): Task<void> {
  const { forest, running } = writer;
  const { cacheGeneration } = forest.store.volume.superblock;
  if (cacheGeneration !== 0 && cacheGeneration !== -1) {
    yield* writer.upkeep(() => ready(running.changeSuperblock({ cacheGeneration: -1 })));
  }
  const editor = new Editor(forest.root);
  const first = Key.of(ObjectId.FREE_SPACE, ItemType.FREE_SPACE_HEADER, 0);
  while ((yield* editor.seekAtLeast(first)) && editor.isOn(ObjectId.FREE_SPACE, ItemType.FREE_SPACE_HEADER)) {
    const { key } = editor;
    const id = editor.dataSize >= KEY_SIZE ? getU64(editor.leaf.view, editor.dataAt) : 0;
    yield* writer.reserve(2, Purpose.DROP_TREE);
    yield* writer.change((change) => removeCacheFile(change, key, id));
  }
}

function* removeCacheFile(change: FileChange, header: Key, id: number): Task<void> {
  const { forest, state } = change;
  yield* new Editor(forest.root).delete(header);
  const inode = id >= ObjectId.FIRST_FREE ? yield* findInode(state.subvolumes.of(forest.root), id) : undefined;
  if (inode) yield* deleteInode(change, inode, false);
}
