// Linux relocates through a reloc tree for each subvolume and an inode for each block group. The subvolumes are whole
// without them at every commit, so those that a crash has left are dropped, and the balance starts that group again.

import { cleanOrphans, listOrphans } from '../../files/directory/orphans.js';
import type { FileChange, Writer } from '../../files/state.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { decodeRootItem, encodeRootItem, type RootItem } from '../../format/root-item.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { Tree } from '../../tree/tree.js';
import { TreeDropper } from '../drop/tree-dropper.js';
import { STEP_ITEMS } from './group-space.js';

/** Removes what a relocation by Linux left unfinished. */
export function* dropRelocationLeftovers(writer: Writer): Task<void> {
  const { forest, state } = writer;
  const cursor = new Cursor(forest.root);
  const first = Key.of(ObjectId.TREE_RELOC, ItemType.ROOT_ITEM, 0);
  while ((yield* cursor.seekAtLeast(first)) && cursor.isOn(ObjectId.TREE_RELOC, ItemType.ROOT_ITEM)) {
    const [key, item] = [cursor.key, decodeRootItem(cursor.data)];
    yield* writer.upkeep((change) => dropRelocTree(change, key, item));
  }
  const inodes = yield* forest.find(ObjectId.DATA_RELOC_TREE);
  if (!inodes || (yield* listOrphans(inodes)).length === 0) return;
  yield* writer.upkeep((change) => cleanOrphans(change, state.subvolumes.of(inodes)));
}

function* dropRelocTree(change: FileChange, key: Key, item: RootItem): Task<void> {
  const { root, store } = change.forest;
  const editor = new Editor(root);
  // While it is still referenced, these fields say how far it has been merged, and not dropped.
  if (item.refs > 0) Object.assign(item, { refs: 0, dropProgress: FIRST_KEY, dropLevel: 0 });
  const dropper = new TreeDropper(new Tree(ObjectId.TREE_RELOC, item, store, change.space.ledger));
  do {
    yield* editor.put(key, encodeRootItem(item, store.nodeSize));
    yield* change.checkpoint(STEP_ITEMS);
  } while (!(yield* dropper.step(change)));
  yield* editor.delete(key);
}
