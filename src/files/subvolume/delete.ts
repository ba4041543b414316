import { NO_BYTES } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType } from '../../format/constants.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { Purpose } from '../../transaction/space-need.js';
import { Editor } from '../../tree/editor.js';
import { type Inode, loadInode, requireRemovable, saveModified } from '../inode/inode.js';
import { orphanKey } from '../directory/orphans.js';
import { entryAt, locate } from '../path/walk.js';
import type { FileState, Writer } from '../state.js';
import type { Subvolume } from '../inode/subvolume.js';
import { subvolumeAt } from './create.js';
import { defaultSubvolume, indexUuid, unlinkSubvolume } from './links.js';

/** An entry and its directory, the root item with its refs, an orphan item, and a UUID. */
const DELETE_ITEMS = 6;

/** Takes a subvolume's name away. Its tree is dropped later, in steps. */
export async function deleteSubvolume(writer: Writer, path: string): Promise<void> {
  const place = await locate(writer.state, path, 'never');
  const entry = entryAt(place);
  const subvolume = subvolumeAt(entry);
  if (!entry.parent) throw new BtrfsError('EBUSY', 'the mounted subvolume cannot be deleted');
  if (!place.name) throw new BtrfsError('EINVAL', "name the subvolume itself, not '.' or '..'");
  const directory = await loadInode(place.directory);
  requireRemovable(directory, await loadInode(entry));
  await deleteSubvolumeAt(writer, directory, place.name, subvolume);
}

/** Refuses the default subvolume, and one that a send is reading. */
export async function requireDeletable(state: FileState, id: number): Promise<void> {
  state.services.openFiles.requireNotBeingSent(id);
  if (id === (await defaultSubvolume(state.forest))) {
    throw new BtrfsError('EPERM', 'the default subvolume cannot be deleted: make another one the default first');
  }
}

/** Deletes a subvolume by a name that has been looked up and may be removed. */
export async function deleteSubvolumeAt(
  writer: Writer,
  directory: Inode,
  name: Uint8Array,
  { tree, id }: Subvolume,
): Promise<void> {
  const { forest, state } = writer;
  await requireDeletable(state, id);
  const editor = new Editor(forest.root);
  if ((await editor.seekAtLeast(Key.of(id, ItemType.ROOT_REF, 0))) && editor.isOn(id, ItemType.ROOT_REF)) {
    throw new BtrfsError('ENOTEMPTY', 'the subvolume holds other subvolumes: delete those first');
  }
  await writer.reserve(DELETE_ITEMS, Purpose.DROP_TREE);
  state.directories.clear();
  await unlinkSubvolume(writer, directory, name, id);
  await saveModified(writer, directory);
  Object.assign(tree.item, { refs: 0, dropProgress: FIRST_KEY, dropLevel: 0 });
  await forest.save(tree);
  await editor.put(orphanKey(id), NO_BYTES);
  await indexUuid(forest, tree.item.uuid, ItemType.UUID_SUBVOL, id, false);
  await indexUuid(forest, tree.item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL, id, false);
  state.services.heat?.forget(id);
  state.services.noteDeletedSubvolume();
}
