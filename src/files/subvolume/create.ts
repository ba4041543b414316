import { isZero } from '../../base/bytes.js';
import { Breach, BtrfsError } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { randomUuid } from '../../base/uuid.js';
import { ItemType, MAX_LEVEL, ObjectId } from '../../format/constants.js';
import {
  INODE_ITEM_SIZE,
  InodeFlag,
  type InodeItem,
  Mode,
  newInodeItem,
  NO_TIME,
  writeInodeItem,
} from '../../format/inode-item.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import type { GroupId } from '../../format/quota.js';
import { NO_UUID } from '../../format/root-item.js';
import { changeHeldRefs } from '../../space/block-references.js';
import { itemCost } from '../../space/costs.js';
import type { Task } from '../../task/task.js';
import { Purpose, SpaceNeed } from '../../transaction/space-need.js';
import { Editor } from '../../tree/editor.js';
import { narrowTop } from '../../tree/rebalance.js';
import type { Tree } from '../../tree/tree.js';
import { applyUmask, type NewName, prepareName } from '../directory/create.js';
import { type Entry, isSubvolumeTop } from '../directory/entries.js';
import { cleanOrphans } from '../directory/orphans.js';
import { inheritCompression } from '../inode/compression-property.js';
import { addInodeRef } from '../inode/inode-refs.js';
import { inodeKey, loadInode, saveModified } from '../inode/inode.js';
import { nextObjectId, type Subvolume } from '../inode/subvolume.js';
import { locate, resolve } from '../path/walk.js';
import type { FileState, Writer } from '../state.js';
import { hasRoomForReceived, indexUuid, linkSubvolume } from './links.js';
import { requireParentGroups } from './quota-groups.js';

/** Its top block and directory, its root item, two root refs, its UUIDs, and an entry in a directory. */
const SUBVOLUME_ITEMS = 8;
const WIDEST_TOP = 64;

/** The subvolume whose top directory an entry is. */
export function subvolumeAt(entry: Entry): Subvolume {
  if (!isSubvolumeTop(entry)) throw new BtrfsError('EINVAL', 'not a subvolume');
  return entry.subvolume;
}

export function* resolveSubvolume(state: FileState, path: string): Task<Subvolume> {
  return subvolumeAt(yield* resolve(state, path));
}

/** Makes the top directory of a tree, which is its own parent. */
export function* insertTopDirectory(tree: Tree, id: number, item: InodeItem): Task<void> {
  const editor = new Editor(tree);
  yield* editor.insert(inodeKey(id), INODE_ITEM_SIZE);
  writeInodeItem(editor.dirtyLeaf.view, editor.dataAt, item);
  yield* addInodeRef(tree, Key.of(id, ItemType.INODE_REF, id), { parent: id, index: 0, name: encodeText('..') });
}

/** Makes an empty subvolume. The caller commits, if it is to be durable. */
export function* createSubvolume(writer: Writer, path: string, quotaGroups: readonly GroupId[] = []): Task<Subvolume> {
  const { state, forest } = writer;
  const target = yield* prepareName(yield* locate(state, path, 'never'), true);
  const id = yield* nextSubvolumeId(writer);
  const parentGroups = requireParentGroups(writer, quotaGroups);
  yield* writer.reserve(SUBVOLUME_ITEMS);
  const tree = yield* forest.create(id);
  const { uid, gid } = state.services.settings;
  const top = newInodeItem(Mode.DIRECTORY | applyUmask(writer, 0o777), writer.generation, writer.now);
  const flags = target.directory.item.flags & InodeFlag.COMPRESS;
  yield* insertTopDirectory(tree, ObjectId.FIRST_FREE, { ...top, uid, gid, flags });
  const subvolume = yield* register(writer, tree, target);
  if (writer.running.quotas) yield* writer.running.quotas.addSubvolume(id, parentGroups);
  yield* inheritCompression(writer, target.directory, yield* loadInode({ subvolume, id: ObjectId.FIRST_FREE }));
  return subvolume;
}

/**
 * Copies the top block of a subvolume, and so shares everything below it. That needs no commit: once the source's
 * dirty blocks are written they never change again. The caller commits, if it is to be durable.
 */
export function* createSnapshot(
  writer: Writer,
  source: Subvolume,
  path: string,
  readOnly: boolean,
  quotaGroups: readonly GroupId[] = [],
): Task<Subvolume> {
  const { state, forest, generation } = writer;
  const target = yield* prepareName(yield* locate(state, path, 'never'), true);
  const id = yield* nextSubvolumeId(writer);
  const parentGroups = requireParentGroups(writer, quotaGroups);
  yield* state.flush(writer);
  // Each reference that the top block holds gains a backref, in an extent item of its own.
  yield* writer.reserve(SUBVOLUME_ITEMS, undefined, 0, (yield* source.tree.top()).count * 128);
  yield* writer.upkeep(() => freeze(writer, source.tree));
  // Data that waits may be meant to overwrite an extent in place, which the snapshot is about to share.
  if (source.pending.size > 0) throw new Breach(`subvolume ${source.id} has data waiting as it is snapshotted`);

  const { item } = source.tree;
  item.lastSnapshot = writer.generation;
  writer.space.ledger.touch(source.tree);
  // Dropping a tree takes every block up to the key's generation for inherited. Ours can change in this very one.
  const tree = yield* forest.create(id, generation - 1, yield* source.tree.top());
  changeHeldRefs(writer.space.delayed, yield* tree.top(), id, false, 1);
  Object.assign(tree.item, { bytesUsed: item.bytesUsed, lastSnapshot: item.lastSnapshot, parentUuid: item.uuid });
  if (readOnly) yield* inheritReceived(writer, source.tree, tree);
  const snapshot = yield* register(writer, tree, target);
  if (writer.running.quotas) yield* writer.running.quotas.addSubvolume(id, parentGroups, source.tree);
  snapshot.nextInode = source.nextInode;
  yield* cleanOrphans(writer, snapshot);
  tree.item.readOnly = readOnly;
  writer.space.ledger.touch(tree);
  return snapshot;
}

/** Writes a tree's dirty blocks, so that none of them changes in place any more. */
function* freeze(writer: Writer, tree: Tree): Task<void> {
  yield* narrowForSnapshots(writer, tree);
  yield* writer.unlocked(tree.store.writeSubtrees([tree.item.top]));
}

/**
 * Lets a read-only snapshot stand for the received subvolume that it copies. A writable source may have changed since
 * it was received. If the UUID tree can list no more copies, there are enough others to serve as a parent.
 */
function* inheritReceived({ forest }: Writer, source: Tree, snapshot: Tree): Task<void> {
  const { readOnly, receivedUuid, stransid, rtransid, stime, rtime } = source.item;
  if (!readOnly || isZero(receivedUuid) || !(yield* hasRoomForReceived(forest, receivedUuid))) return;
  Object.assign(snapshot.item, { receivedUuid, stransid, rtransid, stime, rtime });
  yield* indexUuid(forest, receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, snapshot.id, true);
}

/**
 * Among many snapshots, each child of the top has its backrefs in a leaf of its own, which every snapshot rewrites. So
 * a tree that is snapshotted again and again gets a narrow top, if there is room for that.
 */
function* narrowForSnapshots({ space }: Writer, tree: Tree): Task<void> {
  const { count, level } = yield* tree.top();
  if (count <= WIDEST_TOP || level === 0 || level === MAX_LEVEL) return;
  const width = Math.ceil(Math.sqrt(count));
  const need = new SpaceNeed(space, 0, width * itemCost(space), Purpose.GROW);
  if (tree.item.lastSnapshot === 0 || tree.item.readOnly || !need.met) return;
  const editor = new Editor(tree);
  yield* editor.seek(FIRST_KEY);
  yield* editor.modify();
  yield* narrowTop(editor, width);
}

/** It is remembered, so an id is not used twice in one mount. */
export function* nextSubvolumeId({ state, forest }: Writer): Task<number> {
  return (state.nextSubvolumeId ??= yield* nextObjectId(forest.root));
}

function* register(writer: Writer, tree: Tree, target: NewName): Task<Subvolume> {
  const { state, forest, generation, now } = writer;
  const { environment } = state.services;
  const uuid = randomUuid((bytes) => environment.fillRandom(bytes));
  Object.assign(tree.item, { uuid, ctransid: generation, otransid: generation, ctime: now, otime: now });
  state.nextSubvolumeId = tree.id + 1;
  state.log.changes.needsCommit = true;
  yield* forest.save(tree);
  yield* indexUuid(forest, uuid, ItemType.UUID_SUBVOL, tree.id, true);
  yield* linkSubvolume(writer, target, tree.id);
  yield* saveModified(writer, target.directory);
  return state.subvolumeOf(tree);
}

/** Makes a subvolume read-only or writable. One that is made writable no longer counts as received. */
export function* setSubvolumeReadOnly(writer: Writer, { tree }: Subvolume, readOnly: boolean): Task<void> {
  if (tree.item.readOnly === readOnly) return;
  writer.state.services.openFiles.requireNotBeingSent(tree.id);
  yield* writer.state.flush(writer);
  yield* writer.reserve(2);
  writer.state.log.changes.needsCommit = true;
  tree.item.readOnly = readOnly;
  if (!readOnly) {
    yield* indexUuid(writer.forest, tree.item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, tree.id, false);
    Object.assign(tree.item, { receivedUuid: NO_UUID, stransid: 0, rtransid: 0, stime: NO_TIME, rtime: NO_TIME });
  }
  yield* writer.forest.save(tree);
}
