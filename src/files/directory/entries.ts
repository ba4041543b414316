import { bytesEqual, getU64, NO_BYTES } from '../../base/bytes.js';
import { BtrfsError, corrupt } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { isSubvolumeId, ItemType, MAX_NAME_LENGTH, ObjectId } from '../../format/constants.js';
import {
  DIR_ENTRY_HEADER_SIZE,
  dirEntrySize,
  DirField,
  EntryType,
  nameHash,
  writeDirEntry,
} from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import { decodeRootRef, type RootRef } from '../../format/root-item.js';
import { maxItemSize } from '../../format/tree-block.js';
import { ready, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor, withItem } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import type { Inode, InodeChange, Subvolume } from '../inode/inode.js';
import { notifyOfName, notifyOfUnlink } from '../inode/notify.js';
import { appendEntry, findNamedEntry, removeEntry, seekNamedEntry } from '../inode/packed-items.js';
import { listEntries } from './listing.js';

/** What a name leads to, and the way there from the top. */
export interface Entry {
  readonly subvolume: Subvolume;
  /** The inode number. */
  readonly id: number;
  /** An `EntryType`. */
  readonly type: number;
  /** The directory that holds the name; absent for the top. */
  readonly parent: Entry | undefined;
  readonly name: string;
}

/** A name in a directory that has been looked up. Operations on names take this, and know nothing of paths. */
export interface Slot {
  readonly directory: Entry;
  readonly text: string;
  /** The bytes of `text`. */
  readonly name: Uint8Array;
  /** What the name leads to, if it exists. */
  readonly entry: Entry | undefined;
}

/** The bytes of one name, which must not be too long. */
export function encodeName(text: string): Uint8Array {
  const name = encodeText(text);
  if (name.length <= MAX_NAME_LENGTH) return name;
  throw new BtrfsError('ENAMETOOLONG', `a name is longer than ${MAX_NAME_LENGTH} bytes`);
}

/** Whether an entry is the top directory of a subvolume. */
export function isSubvolumeTop(entry: { id: number }): boolean {
  return entry.id === ObjectId.FIRST_FREE;
}

export function dirItemKey(directory: number, name: Uint8Array): Key {
  return Key.of(directory, ItemType.DIR_ITEM, nameHash(name));
}

/** What `name`, whose text is `text`, leads to in a directory. */
export function lookup(directory: Entry, name: Uint8Array, text: string): Task<Entry | undefined> {
  return withItem(directory.subvolume.tree, dirItemKey(directory.id, name), (cursor): Task<Entry | undefined> => {
    const at = cursor ? findNamedEntry(cursor, name) : -1;
    return cursor && at >= 0 ? decodeEntry(directory, cursor.leaf, at, name, text) : ready(undefined);
  });
}

/** What the entry for `name`, which lies at `at` in a leaf, leads to. */
export function decodeEntry(
  directory: Entry,
  { bytes, view }: TreeBlock,
  at: number,
  name: Uint8Array,
  text: string,
): Task<Entry> {
  const id = getU64(view, at);
  if (bytes[at + DirField.LOCATION_TYPE] === ItemType.ROOT_ITEM) return enterSubvolume(directory, id, name, text);
  if (id <= ObjectId.FIRST_FREE) throw corrupt(`the entry '${text}' leads to the reserved inode number ${id}`);
  return ready({ subvolume: directory.subvolume, id, type: bytes[at + DirField.TYPE], parent: directory, name: text });
}

/** How the subvolume `child` is linked into `parent`, if it is. */
export function* findRootRef(rootTree: Tree, parent: number, child: number): Task<RootRef | undefined> {
  const cursor = new Cursor(rootTree);
  return (yield* cursor.seek(Key.of(parent, ItemType.ROOT_REF, child))) ? decodeRootRef(cursor.data) : undefined;
}

/** A snapshot copies the entries of nested subvolumes but not their root refs, which leaves empty directories. */
function* enterSubvolume(directory: Entry, id: number, name: Uint8Array, text: string): Task<Entry> {
  const { state } = directory.subvolume;
  const ref = isSubvolumeId(id) ? yield* findRootRef(state.forest.root, directory.subvolume.id, id) : undefined;
  const linked = ref?.directory === directory.id && bytesEqual(ref.name, name);
  return {
    subvolume: linked ? yield* state.subvolumes.get(id) : directory.subvolume,
    id: linked ? ObjectId.FIRST_FREE : ObjectId.EMPTY_SUBVOL_DIR,
    type: EntryType.DIRECTORY,
    parent: directory,
    name: text,
  };
}

/** Refuses a new name if so many others share its hash that their item is full. */
export function* requireRoomForName(directory: Inode, name: Uint8Array): Task<void> {
  const { tree } = directory.subvolume;
  const limit = maxItemSize(tree.store.nodeSize);
  // An entry takes at most 31 bytes for each 2 that it adds to the directory's size, which spares small ones the search.
  if (directory.item.size * 16 + DIR_ENTRY_HEADER_SIZE + name.length <= limit) return;
  const cursor = new Cursor(tree);
  const found = yield* cursor.seek(dirItemKey(directory.id, name));

  if (!found || cursor.dataSize + DIR_ENTRY_HEADER_SIZE + name.length <= limit) return;
  throw new BtrfsError('EOVERFLOW', 'too many names in the directory have the same hash as this one');
}

/** Adds both items of a directory entry. The caller saves the directory. */
export function* addEntry(
  change: InodeChange,
  directory: Inode,
  name: Uint8Array,
  index: number,
  location: Key,
  type: number,
): Task<void> {
  const editor = new Editor(directory.subvolume.tree);
  const fields = { location, transid: change.generation, type, name, value: NO_BYTES };
  const size = DIR_ENTRY_HEADER_SIZE + name.length;
  yield* editor.insert(Key.of(directory.id, ItemType.DIR_INDEX, index), size);
  writeDirEntry(editor.dirtyLeaf.bytes, editor.leaf.view, editor.dataAt, fields);
  const at = yield* appendEntry(editor, dirItemKey(directory.id, name), size);
  writeDirEntry(editor.dirtyLeaf.bytes, editor.leaf.view, at, fields);
  directory.subvolume.noteIndex(directory.id, index);
  directory.item.size += 2 * name.length;
  if (change.state.services.watchers.active) yield* notifyOfName(directory, name);
}

/** Removes both items of a directory entry. The caller saves the directory. */
export function* dropEntry(directory: Inode, name: Uint8Array, index: number): Task<void> {
  const editor = new Editor(directory.subvolume.tree);
  yield* editor.delete(Key.of(directory.id, ItemType.DIR_INDEX, index));
  const at = yield* seekNamedEntry(editor, dirItemKey(directory.id, name), name);
  if (at < 0) throw corrupt(`directory ${directory.id} has an index but no item for '${decodeText(name)}'`);
  const { bytes, view } = editor.leaf;
  const isDirectory = bytes[at + DirField.TYPE] === EntryType.DIRECTORY;
  const { logNotes, services, subvolumes } = directory.subvolume.state;
  if (isDirectory) subvolumes.directoryChanges++;
  subvolumes.foundInView = undefined;
  const id = getU64(view, at);
  logNotes.noteRemoval(directory, id, isDirectory);
  if (services.watchers.active) {
    const isSubvolume = bytes[at + 8] === ItemType.ROOT_ITEM;
    const target = isSubvolume ? { root: id, inode: ObjectId.FIRST_FREE } : { root: directory.subvolume.id, inode: id };
    yield* notifyOfUnlink(directory, target);
    yield* notifyOfName(directory, name);
  }
  yield* removeEntry(editor, at, dirEntrySize(editor.leaf.view, at));
  directory.item.size = Math.max(0, directory.item.size - 2 * name.length);
}

/** The index of a name that has no ref to tell it, found by reading the whole directory. */
export function* searchIndex(directory: Inode, name: string): Task<number> {
  const entry = (yield* listEntries(directory.subvolume.tree, directory.id)).find((listed) => listed.name === name);
  if (!entry) throw corrupt(`directory ${directory.id} has an item but no index for '${name}'`);
  return entry.index;
}
