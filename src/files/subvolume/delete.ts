import { NO_BYTES } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType } from '../../format/constants.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Editor } from '../../tree/editor.js';
import { orphanKey } from '../directory/orphans.js';
import { type Inode, loadInode, requireRemovable, saveModified } from '../inode/inode.js';
import type { Subvolume } from '../inode/subvolume.js';
import { entryAt, locate } from '../path/walk.js';
import type { FileState, Writer } from '../state.js';
import { subvolumeAt } from './create.js';
import { defaultSubvolume, indexUuid, unlinkSubvolume } from './links.js';

/** An entry and its directory, the root item with its refs, an orphan item, and a UUID. */
const DELETE_ITEMS = 6;

/** Takes a subvolume's name away. Its tree is dropped later, in steps. */
export function* deleteSubvolume(writer: Writer, path: string): Task<void> {
  const place = yield* locate(writer.state, path, 'never');
  const entry = entryAt(place);
  const subvolume = subvolumeAt(entry);
  if (!entry.parent) throw new BtrfsError('EBUSY', 'the mounted subvolume cannot be deleted');
  if (!place.name) throw new BtrfsError('EINVAL', "name the subvolume itself, not '.' or '..'");
  const directory = yield* loadInode(place.directory);
  requireRemovable(directory, yield* loadInode(entry));
  yield* deleteSubvolumeAt(writer, directory, place.name, subvolume);
}

/** Refuses the default subvolume, and one that a send is reading. */
export function* requireDeletable(state: FileState, id: number): Task<void> {
  state.services.openFiles.requireNotBeingSent(id);
  if (id === (yield* defaultSubvolume(state.forest))) {
    throw new BtrfsError('EPERM', 'the default subvolume cannot be deleted: make another one the default first');
  }
}

/** Deletes a subvolume by a name that has been looked up and may be removed. */
export function* deleteSubvolumeAt(
  writer: Writer,
  directory: Inode,
  name: Uint8Array,
  { tree, id }: Subvolume,
): Task<void> {
  const { forest, state } = writer;
  yield* requireDeletable(state, id);
  const editor = new Editor(forest.root);
  if ((yield* editor.seekAtLeast(Key.of(id, ItemType.ROOT_REF, 0))) && editor.isOn(id, ItemType.ROOT_REF)) {
    throw new BtrfsError('ENOTEMPTY', 'the subvolume holds other subvolumes: delete those first');
  }
  yield* writer.reserve(DELETE_ITEMS, Purpose.DROP_TREE);
  state.directories.clear();
  yield* unlinkSubvolume(writer, directory, name, id);
  yield* saveModified(writer, directory);
  Object.assign(tree.item, { refs: 0, dropProgress: FIRST_KEY, dropLevel: 0 });
  yield* forest.save(tree);
  yield* editor.put(orphanKey(id), NO_BYTES);
  yield* indexUuid(forest, tree.item.uuid, ItemType.UUID_SUBVOL, id, false);
  yield* indexUuid(forest, tree.item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, id, false);
  state.services.heat?.forget(id);
  state.services.noteDeletedSubvolume();
}
