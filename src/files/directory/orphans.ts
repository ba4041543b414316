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
import type { DataChange, DataWriter } from '../data/state.js';
import type { Inode, Subvolume } from '../inode/inode.js';
import { findInode, saveRelinked } from '../inode/storage.js';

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

function* markOrphan(change: DataChange, inode: Inode): Task<void> {
  yield* saveRelinked(change, inode);
  yield* new Editor(inode.subvolume.tree).put(orphanKey(inode.id), NO_BYTES);
}

/** Counts off a name that has been removed, and deletes the inode if that was its last. The trees must be valid. */
export function* dropLink(change: DataChange, inode: Inode): Task<void> {
  inode.item.nlink = Math.max(0, inode.item.nlink - 1);
  if (inode.item.nlink > 0) return yield* saveRelinked(change, inode);
  const open = change.state.services.openFiles.noteUnlinked(inode.subvolume.id, inode.id);
  yield* open ? markOrphan(change, inode) : deleteInode(change, inode, false);
}

/** Removes every item of an inode, from the last leaf to the first, and drops its references to data. */
export function* deleteInode(change: DataChange, inode: Inode, marked: boolean): Task<void> {
  const { tree, pending } = inode.subvolume;
  change.state.services.heat?.forget(tree.id, inode.id);
  if (pending.has(inode.id)) yield* change.state.writeback.discard(change, inode, 0, Infinity);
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
      changeExtentRef(change, inode, leaf.offset(slot), readFileExtent(leaf.view, leaf.dataAt(slot)), -1);
    }
    editor.slots[0] = start;
    yield* editor.remove(end - start);
    if (first >= 0) break;
    if (leaves % LEAVES_PER_STEP !== 0) continue;
    if (!marked) yield* markOrphan(change, inode);
    marked = true;
    yield* change.checkpoint(LEAVES_PER_STEP);
  }
  if (marked) yield* editor.deleteRange(orphanKey(inode.id), orphanKey(inode.id));
}

function isStillNeeded({ tree, state, id: root }: Subvolume, id: number): boolean {
  return tree.item.refs === 0 || state.services.openFiles.noteUnlinked(root, id);
}

function* removeOrphan(change: DataChange, subvolume: Subvolume, id: number): Task<void> {
  const inode = yield* findInode(subvolume, id);
  if (inode?.item.nlink === 0) yield* deleteInode(change, inode, true);
  else yield* new Editor(subvolume.tree).deleteRange(orphanKey(id), orphanKey(id));
}

/** Deletes an inode that an orphan item names, unless it has names again or is still open. */
export function* cleanOrphan(writer: DataWriter, subvolume: Subvolume, id: number): Task<void> {
  if (isStillNeeded(subvolume, id)) return;
  yield* writer.reserve(2, Purpose.DROP_TREE);
  yield* writer.change((change) => removeOrphan(change, subvolume, id));
}

/** Deletes all the orphans of a subvolume, as part of a larger change. */
export function* cleanOrphans(change: DataChange, subvolume: Subvolume): Task<void> {
  for (const id of yield* listOrphans(subvolume.tree)) {
    if (!isStillNeeded(subvolume, id)) yield* removeOrphan(change, subvolume, id);
    yield* change.checkpoint(LEAVES_PER_STEP);
  }
}
