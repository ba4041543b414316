// Linux relocates through a reloc tree for each subvolume and an inode for each block group. The subvolumes are whole
// without them at every commit, so those that a crash has left are dropped, and the balance starts that group again.

import { cleanOrphans } from '../../files/directory/orphans.js';
import type { Writer } from '../../files/state.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { decodeRootItem, encodeRootItem } from '../../format/root-item.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import { Tree } from '../../tree/tree.js';
import { TreeDropper } from '../drop/tree-dropper.js';
import { STEP_ITEMS } from './room.js';

/** Removes what a relocation by Linux left unfinished. */
export function* dropRelocationLeftovers(writer: Writer): Task<void> {
  const { forest, space, state } = writer;
  const { store } = forest;
  const editor = new Editor(forest.root);
  const first = Key.of(ObjectId.TREE_RELOC, ItemType.ROOT_ITEM, 0);
  while ((yield* editor.seekAtLeast(first)) && editor.isOn(ObjectId.TREE_RELOC, ItemType.ROOT_ITEM)) {
    const { key } = editor;
    const item = decodeRootItem(editor.data);
    // While it is still referenced, these fields say how far it has been merged, and not dropped.
    if (item.refs > 0) Object.assign(item, { refs: 0, dropProgress: FIRST_KEY, dropLevel: 0 });
    const dropper = new TreeDropper(new Tree(ObjectId.TREE_RELOC, item, store, space.ledger));
    do {
      yield* editor.put(key, encodeRootItem(item, store.nodeSize));
      yield* writer.checkpoint(STEP_ITEMS);
    } while (!(yield* dropper.step(writer)));
    yield* editor.delete(key);
  }
  writer.markWhole();
  const inodes = yield* forest.find(ObjectId.DATA_RELOC_TREE);
  if (inodes) yield* cleanOrphans(writer, state.subvolumeOf(inodes));
}
