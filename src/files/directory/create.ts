import { BtrfsError, hasCode } from '../../base/errors.js';
import { ItemType } from '../../format/constants.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { maxInlineBytes } from '../../format/file-extent.js';
import { INODE_ITEM_SIZE, InodeFlag, Mode, newInodeItem } from '../../format/inode-item.js';
import { refHeaderSize, writeInodeRef } from '../../format/inode-ref.js';
import { Key } from '../../format/key.js';
import { orElse, type Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import { insertInline } from '../data/inline.js';
import { inheritCompression } from '../inode/compression-property.js';
import { addInodeRef, chooseRefKey } from '../inode/inode-refs.js';
import { Inode, loadInode, saveInode, saveModified, saveRelinked, storeInode } from '../inode/inode.js';
import { nextObjectId } from '../inode/subvolume.js';
import { locate, type Location, MAX_PATH_LENGTH, type Place, resolve, resolveInode } from '../path/walk.js';
import type { Writer } from '../state.js';
import { addEntry, requireRoomForName } from './entries.js';

/** A new inode with its name, the two items of its entry, and its directory. */
export const CREATE_ITEMS = 4;
const MAX_LINKS = 65_535;

/** A name that has been checked and may be made. */
export interface NewName {
  readonly directory: Inode;
  readonly name: Uint8Array;
  readonly index: number;
}

/** Checks that a place is free and may take a name. It changes nothing. */
export function* prepareName(place: Place, forDirectory: boolean): Task<NewName> {
  const { name } = place;
  if (place.entry || !name) throw new BtrfsError('EEXIST');
  if (place.slashed && !forDirectory) throw new BtrfsError('ENOENT');
  const directory = yield* loadInode(place.directory);

  directory.requireChangeable(InodeFlag.IMMUTABLE);
  yield* requireRoomForName(directory, name);
  return { directory, name, index: yield* directory.subvolume.nextIndex(directory.id) };
}

/** The flags that a new inode takes from its directory. */
export function inheritedFlags(directory: Inode, type: number): number {
  const flags = directory.item.flags & (InodeFlag.NOCOMPRESS | InodeFlag.COMPRESS | InodeFlag.NODATACOW);
  return type === Mode.FILE && flags & InodeFlag.NODATACOW ? flags | InodeFlag.NODATASUM : flags;
}

/** Makes an inode with exactly this mode under a prepared name. The caller has reserved `CREATE_ITEMS`. */
export function* createInode(writer: Writer, target: NewName, mode: number, rdev = 0): Task<Inode> {
  const { directory, name, index } = target;
  const { subvolume } = directory;
  const { uid, gid } = writer.state.services.settings;
  const type = mode & Mode.TYPE_MASK;
  const id = (subvolume.nextInode ??= yield* nextObjectId(subvolume.tree));
  const inode = new Inode(subvolume, id, newInodeItem(mode, writer.generation, writer.now));
  const { item } = inode;
  const groupInherited = directory.item.mode & Mode.SET_GID;
  item.uid = uid;
  item.gid = groupInherited ? directory.item.gid : gid;
  if (groupInherited && type === Mode.DIRECTORY) item.mode |= Mode.SET_GID;
  item.rdev = rdev;
  item.flags = inheritedFlags(directory, type);
  subvolume.nextInode = id + 1;
  // A file that was rolled back may have had this number.
  writer.state.services.heat?.forget(subvolume.id, id);

  const editor = new Editor(subvolume.tree);
  const sizes = [INODE_ITEM_SIZE, refHeaderSize(ItemType.INODE_REF) + name.length];
  yield* editor.insertBatch([inode.key, Key.of(id, ItemType.INODE_REF, directory.id)], sizes);
  storeInode(writer, inode, editor);
  const { leaf, slot } = editor;
  writeInodeRef(leaf.bytes, leaf.view, leaf.dataAt(slot + 1), ItemType.INODE_REF, {
    parent: directory.id,
    index,
    name,
  });
  yield* addEntry(writer, directory, name, index, inode.key, entryTypeOf(mode));
  yield* saveModified(writer, directory);
  if (directory.has(InodeFlag.COMPRESS)) yield* inheritCompression(writer, directory, inode);
  return inode;
}

/** A mode that a caller asked for, less the mount's umask. */
export function applyUmask(writer: Writer, mode: number): number {
  return mode & ~writer.state.services.settings.umask;
}

/** Makes an empty inode of any type but a symlink. `mode` holds the type, and the umask applies to it. */
export function* makeNode(writer: Writer, path: Location, mode: number, rdev = 0): Task<Inode> {
  const isDirectory = (mode & Mode.TYPE_MASK) === Mode.DIRECTORY;
  const target = yield* prepareName(yield* locate(writer.state, path, 'never'), isDirectory);
  yield* writer.reserveIn(target.directory.subvolume.id, CREATE_ITEMS);
  return yield* createInode(
    writer,
    target,
    applyUmask(writer, isDirectory ? mode & ~(Mode.SET_UID | Mode.SET_GID) : mode),
    rdev,
  );
}

/** Makes a directory and the missing ones above it, each a change of its own. Gives the first that it made. */
export function* makeDirectories(writer: Writer, path: string, mode: number): Task<string | undefined> {
  let first: string | undefined;
  let place: Place;
  try {
    place = yield* locate(writer.state, path, 'never');
  } catch (error) {
    const parent = path.slice(0, Math.max(0, path.lastIndexOf('/')));
    if (!hasCode(error, 'ENOENT') || parent === '') throw error;
    first = yield* orElse(makeDirectories(writer, parent, mode), (cause) => {
      // The name is taken by a file, or by a symlink that leads nowhere.
      throw hasCode(cause, 'EEXIST') || hasCode(cause, 'ENOENT') ? new BtrfsError('ENOTDIR') : cause;
    });
    place = yield* locate(writer.state, path, 'never');
  }
  if (!place.entry) {
    yield* makeNode(writer, path, mode);
    writer.markWhole();
    return first ?? path;
  }
  if ((yield* resolve(writer.state, path)).type !== EntryType.DIRECTORY) throw new BtrfsError('EEXIST');
  return first;
}

export function* makeSymlink(writer: Writer, path: Location, target: Uint8Array): Task<Inode> {
  const { sectorSize, nodeSize } = writer.state.superblock;
  const limit = Math.min(MAX_PATH_LENGTH, maxInlineBytes(sectorSize, nodeSize));
  if (target.length === 0) throw new BtrfsError('ENOENT', 'a symbolic link needs a target');
  if (target.length > limit) throw new BtrfsError('ENAMETOOLONG', `the link's target is longer than ${limit} bytes`);
  const name = yield* prepareName(yield* locate(writer.state, path, 'never'), false);
  yield* writer.reserveIn(name.directory.subvolume.id, CREATE_ITEMS + 1);
  const inode = yield* createInode(writer, name, Mode.SYMLINK | 0o777);
  yield* insertInline(writer, inode, { bytes: target, compression: 0, length: target.length });
  inode.item.size = target.length;
  yield* saveInode(writer, inode);
  return inode;
}

/** Gives an inode a prepared name, under the key that `chooseRefKey` gave. The caller counts the link and saves both. */
export function* addName(writer: Writer, target: NewName, inode: Inode, refKey: Key): Task<void> {
  const { directory, name, index } = target;
  writer.state.log.changes.noteNeedsFullCommit(inode.subvolume.id, inode.id);
  yield* addInodeRef(inode.subvolume.tree, refKey, { parent: directory.id, index, name });
  yield* addEntry(writer, directory, name, index, inode.key, entryTypeOf(inode.item.mode));
}

/** Makes a hard link. A symlink is linked itself, as on Linux. */
export function* makeLink(writer: Writer, existingPath: Location, path: Location): Task<void> {
  const inode = yield* resolveInode(writer.state, existingPath, 'slashed');
  const target = yield* prepareName(yield* locate(writer.state, path, 'never'), false);
  const { directory, name } = target;
  if (inode.type === Mode.DIRECTORY) throw new BtrfsError('EPERM', 'a directory cannot have a hard link');
  if (inode.subvolume === directory.subvolume || inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) {
    inode.requireChangeable();
  }
  if (inode.subvolume !== directory.subvolume) throw new BtrfsError('EXDEV', 'a hard link cannot cross subvolumes');
  if (inode.item.nlink >= MAX_LINKS) throw new BtrfsError('EMLINK', `a file has at most ${MAX_LINKS} links`);
  const refKey = yield* chooseRefKey(inode.subvolume.tree, inode.id, directory.id, name);
  yield* writer.reserveIn(inode.subvolume.id, CREATE_ITEMS + 1);
  yield* addName(writer, target, inode, refKey);
  inode.item.nlink++;
  yield* saveRelinked(writer, inode);
  yield* saveModified(writer, directory);
}
