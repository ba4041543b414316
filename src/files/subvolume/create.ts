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
import type { Group } from '../../space/quota/groups.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Purpose, SpaceNeed } from '../../transaction/space-need.js';
import { Editor } from '../../tree/editor.js';
import { narrowTop } from '../../tree/rebalance.js';
import type { Tree } from '../../tree/tree.js';
import type { DataChange, DataState, DataWriter } from '../data/state.js';
import { applyDefaultAcl, applyUmask, type NewName, ownerOfNew, prepareName } from '../directory/create.js';
import { type Entry, isSubvolumeTop, type Slot } from '../directory/entries.js';
import { cleanOrphans } from '../directory/orphans.js';
import { linkSubvolume } from '../directory/subvolume-entries.js';
import type { Acl } from '../inode/acls.js';
import { inheritCompression } from '../inode/compression-property.js';
import { addInodeRef } from '../inode/inode-refs.js';
import { inodeKey, type Subvolume } from '../inode/inode.js';
import { nextObjectId } from '../inode/numbers.js';
import { loadInode, saveModified } from '../inode/storage.js';
import { hasRoomForReceived, indexUuid } from './links.js';
import { requireParentGroups } from './quota-groups.js';

/** Its top block and directory, its root item, two root refs, its UUIDs, and an entry in a directory. */
const SUBVOLUME_ITEMS = 8;
const WIDEST_TOP = 64;

/** The subvolume whose top directory an entry is. */
export function subvolumeAt(entry: Entry): Subvolume {
  if (!isSubvolumeTop(entry)) throw new BtrfsError('EINVAL', 'not a subvolume');
  return entry.subvolume;
}

/** Makes the top directory of a tree, which is its own parent. */
export function* insertTopDirectory(tree: Tree, id: number, item: InodeItem): Task<void> {
  const editor = new Editor(tree);
  yield* editor.insert(inodeKey(id), INODE_ITEM_SIZE);
  writeInodeItem(editor.dirtyLeaf.view, editor.dataAt, item);
  yield* addInodeRef(tree, Key.of(id, ItemType.INODE_REF, id), { parent: id, index: 0, name: encodeText('..') });
}

/** A subvolume that has been checked and may be made. */
interface NewSubvolume {
  readonly target: NewName;
  readonly id: number;
  readonly parentGroups: readonly Group[];
}

/** More to do with a new subvolume, in the change that makes it. */
type Sequel = (change: DataChange, subvolume: Subvolume) => Task<void>;

function* prepareSubvolume(
  writer: Turn<DataState>,
  slot: Slot,
  quotaGroups: readonly GroupId[],
  defaultAcl?: Acl,
): Task<NewSubvolume> {
  const target = yield* prepareName(slot, defaultAcl);
  return { target, id: yield* nextSubvolumeId(writer), parentGroups: requireParentGroups(writer, quotaGroups) };
}

/**
 * Makes an empty subvolume. The caller commits, if it is to be durable. As on Linux, a default ACL narrows its mode, but
 * is not inherited.
 */
export function* createSubvolumeAt(
  writer: DataWriter,
  slot: Slot,
  quotaGroups: readonly GroupId[] = [],
  sequel?: Sequel,
  defaultAcl?: Acl,
): Task<Subvolume> {
  const planned = yield* prepareSubvolume(writer, slot, quotaGroups, defaultAcl);
  yield* writer.reserve(SUBVOLUME_ITEMS);
  return yield* writer.change((change) => insertSubvolume(change, planned, sequel));
}

function* insertSubvolume(
  change: DataChange,
  { target, id, parentGroups }: NewSubvolume,
  sequel?: Sequel,
): Task<Subvolume> {
  const { state, forest } = change;
  const tree = yield* forest.create(id);
  const { uid, gid } = ownerOfNew(state);
  const mode = applyUmask(state, Mode.DIRECTORY | 0o777);
  const top = newInodeItem(
    target.defaultAcl ? applyDefaultAcl(target.defaultAcl, mode) : mode,
    change.generation,
    change.now,
  );
  const flags = target.directory.item.flags & InodeFlag.COMPRESS;
  yield* insertTopDirectory(tree, ObjectId.FIRST_FREE, { ...top, uid, gid, flags });
  const subvolume = yield* register(change, tree, target);
  if (change.running.quotas) yield* change.running.quotas.addSubvolume(id, parentGroups);
  yield* inheritCompression(change, target.directory, yield* loadInode({ subvolume, id: ObjectId.FIRST_FREE }));
  if (sequel) yield* sequel(change, subvolume);
  return subvolume;
}

/**
 * Copies the top block of a subvolume, and so shares everything below it. That needs no commit: once the source's
 * dirty blocks are written they never change again. The caller commits, if it is to be durable.
 */
export function* createSnapshotAt(
  writer: DataWriter,
  source: Subvolume,
  slot: Slot,
  readOnly: boolean,
  quotaGroups: readonly GroupId[] = [],
  sequel?: Sequel,
): Task<Subvolume> {
  const planned = yield* prepareSubvolume(writer, slot, quotaGroups);
  yield* writer.state.writeback.flush(writer);
  // Each reference that the top block holds gains a backref, in an extent item of its own.
  yield* writer.reserve(SUBVOLUME_ITEMS, undefined, 0, (yield* source.tree.top()).count * 128);
  yield* writer.upkeep((change) => freeze(change, source.tree));
  return yield* writer.change((change) => insertSnapshot(change, source, planned, readOnly, sequel));
}

function* insertSnapshot(
  change: DataChange,
  source: Subvolume,
  { target, id, parentGroups }: NewSubvolume,
  readOnly: boolean,
  sequel?: Sequel,
): Task<Subvolume> {
  const { forest, generation } = change;
  // Data that waits may be meant to overwrite an extent in place, which the snapshot is about to share.
  if (source.pending.size > 0) throw new Breach(`subvolume ${source.id} has data waiting as it is snapshotted`);

  const { item } = source.tree;
  item.lastSnapshot = change.generation;
  change.space.ledger.touch(source.tree);
  // Dropping a tree takes every block up to the key's generation for inherited. Ours can change in this very one.
  const tree = yield* forest.create(id, generation - 1, yield* source.tree.top());
  changeHeldRefs(change.space.delayed, yield* tree.top(), id, false, 1);
  Object.assign(tree.item, { bytesUsed: item.bytesUsed, lastSnapshot: item.lastSnapshot, parentUuid: item.uuid });
  if (readOnly) yield* inheritReceived(change, source.tree, tree);
  const snapshot = yield* register(change, tree, target);
  if (change.running.quotas) yield* change.running.quotas.addSubvolume(id, parentGroups, source.tree);
  snapshot.nextInode = source.nextInode;
  yield* cleanOrphans(change, snapshot);
  tree.item.readOnly = readOnly;
  change.space.ledger.touch(tree);
  if (sequel) yield* sequel(change, snapshot);
  return snapshot;
}

/** Writes a tree's dirty blocks, so that none of them changes in place any more. */
function* freeze(change: DataChange, tree: Tree): Task<void> {
  yield* narrowForSnapshots(change, tree);
  yield* change.unlocked(tree.store.writeSubtrees([tree.item.top]));
}

/**
 * Lets a read-only snapshot stand for the received subvolume that it copies. A writable source may have changed since
 * it was received. If the UUID tree can list no more copies, there are enough others to serve as a parent.
 */
function* inheritReceived({ forest }: DataChange, source: Tree, snapshot: Tree): Task<void> {
  const { readOnly, receivedUuid, stransid, rtransid, stime, rtime } = source.item;
  if (!readOnly || isZero(receivedUuid) || !(yield* hasRoomForReceived(forest, receivedUuid))) return;
  Object.assign(snapshot.item, { receivedUuid, stransid, rtransid, stime, rtime });
  yield* indexUuid(forest, receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, snapshot.id, true);
}

/**
 * Among many snapshots, each child of the top has its backrefs in a leaf of its own, which every snapshot rewrites. So
 * a tree that is snapshotted again and again gets a narrow top, if there is room for that.
 */
function* narrowForSnapshots({ space }: DataChange, tree: Tree): Task<void> {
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
export function* nextSubvolumeId({ state, forest }: Turn<DataState>): Task<number> {
  return (state.subvolumes.nextId ??= yield* nextObjectId(forest.root));
}

function* register(change: DataChange, tree: Tree, target: NewName): Task<Subvolume> {
  const { state, forest, generation, now } = change;
  const uuid = randomUuid(state.services.environment);
  Object.assign(tree.item, { uuid, ctransid: generation, otransid: generation, ctime: now, otime: now });
  state.subvolumes.nextId = tree.id + 1;
  state.logNotes.needsCommit = true;
  yield* forest.save(tree);
  yield* indexUuid(forest, uuid, ItemType.UUID_SUBVOL, tree.id, true);
  yield* linkSubvolume(change, target, tree.id);
  yield* saveModified(change, target.directory);
  return state.subvolumes.of(tree);
}

/** Makes a subvolume read-only or writable. One that is made writable no longer counts as received. */
export function* setSubvolumeReadOnly(writer: DataWriter, { tree }: Subvolume, readOnly: boolean): Task<void> {
  if (tree.item.readOnly === readOnly) return;
  writer.state.services.openFiles.requireNotBeingSent(tree.id);
  yield* writer.state.writeback.flush(writer);
  yield* writer.reserve(2);
  yield* writer.change((change) => storeReadOnly(change, tree, readOnly));
}

function* storeReadOnly(change: DataChange, tree: Tree, readOnly: boolean): Task<void> {
  change.state.logNotes.needsCommit = true;
  tree.item.readOnly = readOnly;
  if (!readOnly) {
    yield* indexUuid(change.forest, tree.item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, tree.id, false);
    Object.assign(tree.item, { receivedUuid: NO_UUID, stransid: 0, rtransid: 0, stime: NO_TIME, rtime: NO_TIME });
  }
  yield* change.forest.save(tree);
}
