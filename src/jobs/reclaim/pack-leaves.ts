import type { Writer } from '../../files/state.js';
import { listSubvolumeIds } from '../../files/subvolume/list.js';
import { ObjectId } from '../../format/constants.js';
import { FIRST_KEY, type Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import type { TreeBlock } from '../../tree/block.js';
import { Editor } from '../../tree/editor.js';
import { moveLeft } from '../../tree/rebalance.js';
import type { Tree } from '../../tree/tree.js';

/** Both leaves, and the nodes that may merge above them. */
const ITEMS_PER_MOVE = 2;

/** Fills the leaves that deletions have left partly empty, in all writable subvolumes. It unshares nothing. */
export function* packLeaves(writer: Writer): Task<void> {
  for (const id of [ObjectId.FS_TREE, ...(yield* listSubvolumeIds(writer.forest))]) {
    const tree = yield* writer.forest.tree(id);
    for (let key = tree.item.readOnly ? undefined : FIRST_KEY; key;) {
      yield* writer.reserve(ITEMS_PER_MOVE, Purpose.DROP_TREE);
      key = yield* fillLeaf(writer, tree, key);
      yield* writer.enforceBudgets();
    }
  }
}

/** Fills the leaf of `key` from the next one. Gives a key of the leaf that is to be filled then. */
function* fillLeaf(writer: Writer, tree: Tree, key: Key): Task<Key | undefined> {
  const editor = new Editor(tree);
  if (!(yield* editor.seekAtLeast(key))) return undefined;
  const left = editor.leaf;
  if (!(yield* editor.nextLeaf())) return undefined;
  const right = editor.leaf;
  const isOwn = ({ generation }: TreeBlock): boolean => generation > tree.item.lastSnapshot;
  const worthwhile = left.freeBytes >= left.capacity / 8 && editor.slots[1] > 0 && isOwn(left) && isOwn(right);
  let count = 0;
  while (worthwhile && count < right.count && right.bytesOf(0, count + 1) <= left.freeBytes) count++;
  const next = count < right.count ? right.key(count) : key;
  if (count > 0) yield* writer.change(() => moveItems(editor, count));
  return next;
}

function* moveItems(editor: Editor, count: number): Task<void> {
  yield* editor.modify();
  yield* moveLeft(editor, count);
}
