// An inode without names is deleted at once, unless it is open or too large for one step. Then an orphan item marks
// it, so that a mount after a crash finishes the work.

import { NO_BYTES } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { ItemType, LAST_OFFSET, LAST_TYPE, ObjectId } from '../../format/constants.js';
import { readFileExtent } from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import { dataAddressAt } from '../../space/data-address.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { scan } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import { changeExtentRef } from '../data/extents.js';
import { findInode, type Inode, saveRelinked } from '../inode/inode.js';
import type { Subvolume } from '../inode/subvolume.js';
import type { Writer } from '../state.js';

const LEAVES_PER_STEP = 4;

/** Marks an inode in its subvolume, or a deleted subvolume in the root tree. */
export function orphanKey(id: number): Key {
  return Key.of(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, id);
}

/** The ids that a tree's orphan items name. */
export function* listOrphans(tree: Tree): Task<number[]> {
  const ids: number[] = [];
  yield* scan(tree, orphanKey(0), orphanKey(LAST_OFFSET), (leaf, slot) => void ids.push(leaf.offset(slot)));
  return ids;
}

function* markOrphan(writer: Writer, inode: Inode): Task<void> {
  yield* saveRelinked(writer, inode);
  yield* new Editor(inode.subvolume.tree).put(orphanKey(inode.id), NO_BYTES);
}

/** Counts off a name that has been removed, and deletes the inode if that was its last. The trees must be valid. */
export function* dropLink(writer: Writer, inode: Inode): Task<void> {
  inode.item.nlink = Math.max(0, inode.item.nlink - 1);
  if (inode.item.nlink > 0) return yield* saveRelinked(writer, inode);
  const open = writer.state.services.openFiles.noteUnlinked(inode.subvolume.id, inode.id);
  return open ? yield* markOrphan(writer, inode) : yield* deleteInode(writer, inode, false);
}

/** Removes every item of an inode, from the last leaf to the first, and drops its references to data. */
export function* deleteInode(writer: Writer, inode: Inode, marked: boolean): Task<void> {
  const { tree, pending } = inode.subvolume;
  writer.state.services.heat?.forget(tree.id, inode.id);
  if (pending.has(inode.id)) yield* writer.state.writeback.discard(writer, inode, 0, Infinity);
  const editor = new Editor(tree);
  for (let leaves = 1; ; leaves++) {
    const found = yield* editor.seekAtMost(Key.of(inode.id, LAST_TYPE, LAST_OFFSET));
    if (!found || editor.objectId !== inode.id) throw corrupt(`inode ${inode.id} has no item`);
    const end = editor.slot + 1;
    const { leaf } = editor;
    const first = leaf.search(inode.key);
    const start = first < 0 ? ~first : first;
    for (let slot = start; slot < end; slot++) {
      if (dataAddressAt(leaf, slot) === 0) continue;
      changeExtentRef(writer, inode, leaf.offset(slot), readFileExtent(leaf.view, leaf.dataAt(slot)), -1);
    }
    editor.slots[0] = start;
    yield* editor.remove(end - start);
    if (first >= 0) break;
    if (leaves % LEAVES_PER_STEP !== 0) continue;
    if (!marked) yield* markOrphan(writer, inode);
    marked = true;
    yield* writer.checkpoint(LEAVES_PER_STEP);
  }
  if (marked) yield* editor.deleteRange(orphanKey(inode.id), orphanKey(inode.id));
}

/** Deletes an inode that an orphan item names, unless it has names again or is still open. */
export function* cleanOrphan(writer: Writer, subvolume: Subvolume, id: number): Task<void> {
  if (subvolume.tree.item.refs === 0 || writer.state.services.openFiles.noteUnlinked(subvolume.id, id)) return;
  yield* writer.reserve(2, Purpose.DROP_TREE);
  const inode = yield* findInode(subvolume, id);
  if (inode?.item.nlink === 0) yield* deleteInode(writer, inode, true);
  else yield* new Editor(subvolume.tree).deleteRange(orphanKey(id), orphanKey(id));
}

/** Deletes all the orphans of a subvolume. */
export function* cleanOrphans(writer: Writer, subvolume: Subvolume): Task<void> {
  for (const id of yield* listOrphans(subvolume.tree)) {
    yield* cleanOrphan(writer, subvolume, id);
    yield* writer.checkpoint(LEAVES_PER_STEP);
  }
}
