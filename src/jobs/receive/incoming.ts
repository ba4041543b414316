// A subvolume that is being received has no name, and counts as deleted with a file open in it. So nobody can see or
// change it, and after a failure or a crash it is cleaned away like any other, by Linux too.

import { bytesEqual, isZero } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { formatUuid } from '../../base/uuid.js';
import type { DataChange } from '../../files/data/state.js';
import { type NewName, prepareName } from '../../files/directory/create.js';
import type { Slot } from '../../files/directory/entries.js';
import { orphanKey } from '../../files/directory/orphans.js';
import { linkSubvolume } from '../../files/directory/subvolume-entries.js';
import type { Subvolume } from '../../files/inode/inode.js';
import { loadInode, saveModified } from '../../files/inode/storage.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { topOf } from '../../files/path/walk.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { createSnapshotAt, createSubvolumeAt } from '../../files/subvolume/create.js';
import { orphanSubvolume } from '../../files/subvolume/delete.js';
import { indexUuid, requireRoomForReceived } from '../../files/subvolume/links.js';
import { listSubvolumeIds } from '../../files/subvolume/list.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { Attribute, Command } from '../../format/send-stream.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import type { ParsedCommand } from './parser.js';
import { locateName, requireStreamPath } from './stream-paths.js';

/** The root item with its refs, an orphan item, two UUIDs, and an entry in a directory. */
const PUBLISH_ITEMS = 8;

/** A subvolume that is being received. */
export interface Incoming {
  /** Its top directory, which is held open. */
  readonly top: InodeId;
  readonly path: string;
  /** The UUID and the generation of the subvolume that was sent. */
  readonly uuid: Uint8Array;
  readonly transid: number;
}

/** The read-only subvolume that a stream means by a UUID: one received from that, or else the original itself. */
export function* findSource(state: FileState, uuid: Uint8Array, transid: number, role: string): Task<Subvolume> {
  let best: { id: number; rank: number } | undefined;
  let writable = false;
  for (const id of yield* listSubvolumeIds(state.forest)) {
    const { item } = yield* state.forest.tree(id);
    const received = bytesEqual(item.receivedUuid, uuid);
    if ((!received && !bytesEqual(item.uuid, uuid)) || isZero(uuid)) continue;
    // A snapshot that an old Linux took may have kept that UUID alone, with no transaction in which it was received.
    const rank =
      (received ? 2 : 0) +
      ((received ? item.stransid : item.ctransid) === transid ? 4 : 0) +
      (item.rtransid > 0 ? 1 : 0);
    if (!item.readOnly) writable = true;
    else if (!best || rank > best.rank) best = { id, rank };
  }
  if (best) return yield* state.subvolumes.get(best.id);
  const trouble = writable
    ? 'is no longer read-only, so it may have changed'
    : 'is not on this volume: receive it first';
  throw new BtrfsError('ENOENT', `the stream's ${role}, the subvolume with the UUID ${formatUuid(uuid)}, ${trouble}`);
}

/** Makes the subvolume that a stream begins with. The caller closes its `top` in any case. */
export function* beginSubvolume(writer: Writer, directory: string, command: ParsedCommand): Task<Incoming> {
  const { state } = writer;
  const text = command.text(Attribute.PATH);
  requireStreamPath(text, true);
  const path = `${directory}/${text}`;
  const uuid = command.uuid(Attribute.UUID);
  const transid = command.u64(Attribute.CTRANSID);
  const parent =
    command.type === Command.SNAPSHOT &&
    (yield* findSource(state, command.uuid(Attribute.CLONE_UUID), command.u64(Attribute.CLONE_CTRANSID), 'parent'));
  const slot = yield* locateName(state.paths, path);
  const hide = (change: DataChange, subvolume: Subvolume): Task<void> => unname(change, slot, subvolume);
  const subvolume = yield* parent
    ? createSnapshotAt(writer, parent, slot, false, [], hide)
    : createSubvolumeAt(writer, slot, [], hide);
  const top = { root: subvolume.id, inode: ObjectId.FIRST_FREE };
  state.services.openFiles.retain(top);
  return { top, path, uuid, transid };
}

function* unname(change: DataChange, slot: Slot, subvolume: Subvolume): Task<void> {
  const directory = yield* loadInode(slot.directory);
  yield* orphanSubvolume(change, { ...slot, directory, inode: yield* loadInode(topOf(subvolume)) });
}

/** Gives a received subvolume its name, marks it received and read-only, and commits. */
export function* publishSubvolume(writer: Writer, incoming: Incoming): Task<void> {
  yield* writer.state.flush(writer);
  const target = yield* prepareName(yield* locateName(writer.state.paths, incoming.path));
  yield* requireRoomForReceived(writer.forest, incoming.uuid);
  yield* writer.reserve(PUBLISH_ITEMS);
  yield* writer.change((change) => adopt(change, incoming, target));
  yield* writer.commit();
}

function* adopt(change: FileChange, { top, uuid, transid }: Incoming, target: NewName): Task<void> {
  const { forest, now } = change;
  const tree = yield* forest.tree(top.root);
  const received = { receivedUuid: uuid, stransid: transid, rtransid: change.generation, rtime: now };
  Object.assign(tree.item, { refs: 1, readOnly: true }, received);
  yield* forest.save(tree);
  yield* new Editor(forest.root).delete(orphanKey(tree.id));
  yield* indexUuid(forest, tree.item.uuid, ItemType.UUID_SUBVOL, tree.id, true);
  yield* indexUuid(forest, uuid, ItemType.UUID_RECEIVED_SUBVOL, tree.id, true);
  yield* linkSubvolume(change, target, tree.id);
  yield* saveModified(change, target.directory);
}
