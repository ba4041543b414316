// What ties a subvolume to the rest of the volume: its name, its UUIDs, and being the default.

import { getI64, getU64, isZero, set64 } from '../../base/bytes.js';
import { BtrfsError, corrupt } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import { uuidKey } from '../../format/root-item.js';
import { maxItemSize } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { dirItemKey } from '../directory/entries.js';
import { subvolumeLocation } from '../directory/subvolume-entries.js';
import type { InodeChange, InodeWriter } from '../inode/inode.js';
import { appendEntry, removeEntry, seekNamedEntry } from '../inode/packed-items.js';

/** The entry in the root tree's directory that names the default subvolume. */
export const DEFAULT_NAME = encodeText('default');
const ID_SIZE = 8;

/** Whether the one item that lists all subvolumes received from `uuid` can take another. */
export function* hasRoomForReceived(forest: Forest, uuid: Uint8Array): Task<boolean> {
  return (yield* countReceived(forest, uuid)) < Math.floor(maxItemSize(forest.store.nodeSize) / ID_SIZE);
}

/** Refuses one more subvolume received from `uuid`, if the item that lists them is full. */
export function* requireRoomForReceived(forest: Forest, uuid: Uint8Array): Task<void> {
  if (yield* hasRoomForReceived(forest, uuid)) return;
  const count = yield* countReceived(forest, uuid);
  throw new BtrfsError('EOVERFLOW', `the volume has ${count} received copies of this subvolume: delete one first`);
}

function* countReceived(forest: Forest, uuid: Uint8Array): Task<number> {
  const tree = yield* forest.find(ObjectId.UUID_TREE);
  const cursor = tree && new Cursor(tree);
  return cursor && (yield* cursor.seek(uuidKey(uuid, ItemType.UUID_RECEIVED_SUBVOL))) ? cursor.dataSize / ID_SIZE : 0;
}

/** Lists a subvolume in the UUID tree, or takes it out. An old volume without that tree gets one from Linux. */
export function* indexUuid(forest: Forest, uuid: Uint8Array, type: number, id: number, listed: boolean): Task<void> {
  const tree = yield* forest.find(ObjectId.UUID_TREE);
  if (!tree || isZero(uuid)) return;
  const editor = new Editor(tree);
  const key = uuidKey(uuid, type);
  if (yield* editor.seek(key)) {
    for (let at = editor.dataAt; at < editor.dataAt + editor.dataSize; at += ID_SIZE) {
      if (getI64(editor.leaf.view, at) === id) return listed ? undefined : yield* removeEntry(editor, at, ID_SIZE);
    }
  }
  if (!listed) return;
  const at = yield* appendEntry(editor, key, ID_SIZE);
  set64(editor.dirtyLeaf.view, at, id);
}

function seekDefault(cursor: Cursor): Task<number> {
  return seekNamedEntry(cursor, dirItemKey(ObjectId.ROOT_TREE_DIR, DEFAULT_NAME), DEFAULT_NAME);
}

/** The subvolume that a mount shows unless it is told otherwise. */
export function* defaultSubvolume(forest: Forest): Task<number> {
  if (forest.superblock.salvagedTops) return ObjectId.FS_TREE;
  const cursor = new Cursor(forest.root);
  const at = yield* seekDefault(cursor);
  return at < 0 ? ObjectId.FS_TREE : getU64(cursor.leaf.view, at);
}

export function* setDefaultSubvolume(writer: InodeWriter, id: number): Task<void> {
  if ((yield* seekDefault(new Cursor(writer.forest.root))) < 0)
    throw corrupt("the root tree has no entry named 'default'");
  yield* writer.reserve(1);
  yield* writer.change((change) => storeDefault(change, id));
}

function* storeDefault(change: InodeChange, id: number): Task<void> {
  const editor = new Editor(change.forest.root);
  const at = yield* seekDefault(editor);
  yield* editor.modify();
  subvolumeLocation(id).write(editor.dirtyLeaf.view, at);
  change.running.useFeature(Incompat.DEFAULT_SUBVOL);
}

/** The id of the subvolume with this UUID, if the UUID tree lists one. */
export function* subvolumeWithUuid(forest: Forest, uuid: Uint8Array): Task<number | undefined> {
  const tree = yield* forest.find(ObjectId.UUID_TREE);
  const cursor = tree && new Cursor(tree);
  const found = cursor && (yield* cursor.seek(uuidKey(uuid, ItemType.UUID_SUBVOL)));
  return found ? getI64(cursor.leaf.view, cursor.dataAt) : undefined;
}
