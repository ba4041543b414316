import { BtrfsError } from '../../base/errors.js';
import { modeOfAcl } from '../../format/acl.js';
import { ItemType } from '../../format/constants.js';
import { entryTypeOf } from '../../format/dir-item.js';
import { INODE_ITEM_SIZE, InodeFlag, Mode, newInodeItem } from '../../format/inode-item.js';
import { refHeaderSize, writeInodeRef } from '../../format/inode-ref.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import { type Acl, inheritAcl } from '../inode/acls.js';
import { inheritCompression } from '../inode/compression-property.js';
import { addInodeRef, chooseRefKey } from '../inode/inode-refs.js';
import { Inode, type InodeChange, type InodeState, type InodeWriter } from '../inode/inode.js';
import { nextObjectId } from '../inode/numbers.js';
import { runsAsGroup } from '../inode/privileges.js';
import { loadInode, saveModified, saveRelinked, storeInode } from '../inode/storage.js';
import { actsAsMember } from '../memory/caller.js';
import { addEntry, requireRoomForName, type Slot } from './entries.js';

/** A new inode with its name, the two items of its entry, and its directory. */
export const CREATE_ITEMS = 4;
const MAX_LINKS = 65_535;

/** A name that has been checked and may be made. */
export interface NewName {
  readonly directory: Inode;
  readonly name: Uint8Array;
  readonly index: number;
  /** The directory's default ACL, if the new inode is to inherit one. */
  readonly defaultAcl?: Acl;
}

/** Checks that a name is free and may be made. It changes nothing. */
export function* prepareName(slot: Slot, defaultAcl?: Acl): Task<NewName> {
  const { name } = slot;
  if (slot.entry) throw new BtrfsError('EEXIST');
  const directory = yield* loadInode(slot.directory);
  directory.requireChangeable(InodeFlag.IMMUTABLE);
  yield* requireRoomForName(directory, name);
  return { directory, name, index: yield* directory.subvolume.nextIndex(directory.id), defaultAcl };
}

/** Like `prepareName`, for a new inode. */
export function* prepareInode(slot: Slot, defaultAcl?: Acl): Task<NewName> {
  const name = yield* prepareName(slot, defaultAcl);
  const { subvolume } = name.directory;
  subvolume.nextInode ??= yield* nextObjectId(subvolume.tree);
  return name;
}

/** The flags that a new inode takes from its directory. */
export function inheritedFlags(directory: Inode, type: number): number {
  const flags = directory.item.flags & (InodeFlag.NOCOMPRESS | InodeFlag.COMPRESS | InodeFlag.NODATACOW);
  return type === Mode.FILE && flags & InodeFlag.NODATACOW ? flags | InodeFlag.NODATASUM : flags;
}

/** Makes an inode with exactly this mode under a prepared name. The caller has reserved `itemsToCreate`. */
export function* createInode(change: InodeChange, target: NewName, mode: number, rdev = 0): Task<Inode> {
  const { directory, name, index } = target;
  const { subvolume } = directory;
  const { uid, gid } = ownerOfNew(change.state);
  const type = mode & Mode.TYPE_MASK;
  const id = (subvolume.nextInode ??= yield* nextObjectId(subvolume.tree));
  const inode = new Inode(subvolume, id, newInodeItem(mode, change.generation, change.now));
  const { item } = inode;
  const groupInherited = directory.item.mode & Mode.SET_GID;
  item.uid = uid;
  item.gid = groupInherited ? directory.item.gid : gid;
  if (groupInherited && type === Mode.DIRECTORY) item.mode |= Mode.SET_GID;
  item.rdev = rdev;
  item.flags = inheritedFlags(directory, type);
  subvolume.nextInode = id + 1;
  // A file that was rolled back may have had this number.
  change.state.services.heat?.forget(subvolume.id, id);

  const editor = new Editor(subvolume.tree);
  const sizes = [INODE_ITEM_SIZE, refHeaderSize(ItemType.INODE_REF) + name.length];
  yield* editor.insertBatch([inode.key, Key.of(id, ItemType.INODE_REF, directory.id)], sizes);
  storeInode(change, inode, editor);
  const { leaf, slot } = editor;
  writeInodeRef(leaf.bytes, leaf.view, leaf.dataAt(slot + 1), ItemType.INODE_REF, {
    parent: directory.id,
    index,
    name,
  });
  yield* addEntry(change, directory, name, index, inode.key, entryTypeOf(mode));
  yield* saveModified(change, directory);
  if (directory.has(InodeFlag.COMPRESS)) yield* inheritCompression(change, directory, inode);
  if (target.defaultAcl) yield* inheritAcl(change, inode, target.defaultAcl);
  else if (type === Mode.DIRECTORY) subvolume.lacksDefaultAcl.set(id, true);
  return inode;
}

/** The items that a new inode takes, with the ACLs that it inherits. */
export function itemsToCreate({ defaultAcl }: NewName): number {
  return defaultAcl ? CREATE_ITEMS + 2 : CREATE_ITEMS;
}

/** Whom the caller's new files belong to. */
export function ownerOfNew({ caller, services: { settings } }: InodeState): { uid: number; gid: number } {
  return caller.gid === undefined ? settings : { uid: caller.uid ?? settings.uid, gid: caller.gid };
}

/** A mode that a caller asked for, less the umask. */
export function applyUmask({ caller, services }: InodeState, mode: number): number {
  return mode & ~(caller.umask ?? services.settings.umask);
}

/** A mode, less what a default ACL denies. */
export function applyDefaultAcl(acl: Acl, mode: number): number {
  return mode & (~0o777 | modeOfAcl(acl));
}

/** The mode that a new inode gets, if the caller asks for this one. A default ACL takes the place of the umask. */
export function modeOfNew(state: InodeState, { directory: { item }, defaultAcl }: NewName, mode: number): number {
  if ((mode & Mode.TYPE_MASK) === Mode.DIRECTORY) mode &= ~(Mode.SET_UID | Mode.SET_GID);
  else if (item.mode & Mode.SET_GID && runsAsGroup(mode) && !actsAsMember(state.caller, item.gid))
    mode &= ~Mode.SET_GID;
  return defaultAcl ? applyDefaultAcl(defaultAcl, mode) : applyUmask(state, mode);
}

/** Makes an empty inode of any type but a symlink. `mode` holds the type, and `modeOfNew` applies to it. */
export function* createNode(writer: InodeWriter, slot: Slot, mode: number, rdev = 0, defaultAcl?: Acl): Task<Inode> {
  const name = yield* prepareInode(slot, defaultAcl);
  const given = modeOfNew(writer.state, name, mode);
  yield* writer.reserveIn(name.directory.subvolume.id, itemsToCreate(name));
  return yield* writer.change((change) => createInode(change, name, given, rdev));
}

/** Gives an inode a prepared name, under the key that `chooseRefKey` gave. The caller counts the link and saves both. */
export function* addName(change: InodeChange, target: NewName, inode: Inode, refKey: Key): Task<void> {
  const { directory, name, index } = target;
  change.state.logNotes.noteNeedsFullCommit(inode.subvolume.id, inode.id);
  yield* addInodeRef(inode.subvolume.tree, refKey, { parent: directory.id, index, name });
  yield* addEntry(change, directory, name, index, inode.key, entryTypeOf(inode.item.mode));
}

/** Makes a hard link. */
export function* createLink(writer: InodeWriter, inode: Inode, slot: Slot): Task<void> {
  const target = yield* prepareName(slot);
  const { directory, name } = target;
  if (inode.type === Mode.DIRECTORY) throw new BtrfsError('EPERM', 'a directory cannot have a hard link');
  if (inode.subvolume === directory.subvolume || inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) {
    inode.requireChangeable();
  }
  if (inode.subvolume !== directory.subvolume) throw new BtrfsError('EXDEV', 'a hard link cannot cross subvolumes');
  if (inode.item.nlink >= MAX_LINKS) throw new BtrfsError('EMLINK', `a file has at most ${MAX_LINKS} links`);
  const refKey = yield* chooseRefKey(inode.subvolume.tree, inode.id, directory.id, name);
  yield* writer.reserveIn(inode.subvolume.id, CREATE_ITEMS + 1);
  yield* writer.change((change) => addLink(change, target, inode, refKey));
}

function* addLink(change: InodeChange, target: NewName, inode: Inode, refKey: Key): Task<void> {
  yield* addName(change, target, inode, refKey);
  inode.item.nlink++;
  yield* saveRelinked(change, inode);
  yield* saveModified(change, target.directory);
}
