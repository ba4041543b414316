import { NO_BYTES } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { DataChange, DataWriter } from '../data/state.js';
import { isSubvolumeTop, type Slot } from '../directory/entries.js';
import { orphanKey } from '../directory/orphans.js';
import { prepareRemoval, type Removal, REMOVE_ITEMS, unlinkInode } from '../directory/remove.js';
import { unlinkSubvolume } from '../directory/subvolume-entries.js';
import type { InodeState } from '../inode/inode.js';
import { saveModified } from '../inode/storage.js';
import { defaultSubvolume, indexUuid } from './links.js';

/** An entry and its directory, the root item with its refs, an orphan item, and a UUID. */
const DELETE_ITEMS = 6;

/** Takes a subvolume's name away. Its tree is dropped later, in steps. */
export function* deleteSubvolumeAt(writer: DataWriter, slot: Slot): Task<void> {
  const removal = yield* prepareRemoval(slot);
  if (!isSubvolumeTop(removal.inode)) throw new BtrfsError('EINVAL', 'not a subvolume');
  const { id } = removal.inode.subvolume;
  yield* requireDeletable(writer.state, id);
  const cursor = new Cursor(writer.forest.root);
  if ((yield* cursor.seekAtLeast(Key.of(id, ItemType.ROOT_REF, 0))) && cursor.isOn(id, ItemType.ROOT_REF)) {
    throw new BtrfsError('ENOTEMPTY', 'the subvolume holds other subvolumes: delete those first');
  }
  yield* writer.reserve(DELETE_ITEMS, Purpose.DROP_TREE);
  yield* writer.change((change) => orphanSubvolume(change, removal));
}

/** Removes an empty directory. As on Linux, that may be a subvolume. */
export function* removeDirectoryAt(writer: DataWriter, slot: Slot): Task<void> {
  const removal = yield* prepareRemoval(slot);
  if (slot.entry?.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  if (removal.inode.item.size > 0) throw new BtrfsError('ENOTEMPTY');
  if (isSubvolumeTop(removal.inode)) return yield* deleteSubvolumeAt(writer, slot);
  yield* writer.reserve(REMOVE_ITEMS, Purpose.FREE);
  yield* writer.change((change) => unlinkInode(change, removal));
}

/** Refuses the default subvolume, and one that a send is reading. */
export function* requireDeletable(state: InodeState, id: number): Task<void> {
  state.services.openFiles.requireNotBeingSent(id);
  if (id === (yield* defaultSubvolume(state.forest))) {
    throw new BtrfsError('EPERM', 'the default subvolume cannot be deleted: make another one the default first');
  }
}

/** The change that deletes a subvolume. */
export function* orphanSubvolume(change: DataChange, { directory, name, inode }: Removal): Task<void> {
  const { forest, state } = change;
  const { tree, id } = inode.subvolume;
  yield* unlinkSubvolume(change, directory, name, id);
  yield* saveModified(change, directory);
  Object.assign(tree.item, { refs: 0, dropProgress: FIRST_KEY, dropLevel: 0 });
  yield* forest.save(tree);
  yield* new Editor(forest.root).put(orphanKey(id), NO_BYTES);
  yield* indexUuid(forest, tree.item.uuid, ItemType.UUID_SUBVOL, id, false);
  yield* indexUuid(forest, tree.item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, id, false);
  state.services.heat?.forget(id);
  state.services.noteDeletedSubvolume();
}
