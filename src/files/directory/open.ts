// The calls that may make a regular file: opening one, and replacing its contents as a whole.

import { BtrfsError } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Usage } from '../../format/quota.js';
import type { Task } from '../../task/task.js';
import { alwaysInline, encodeInline, insertInline } from '../data/inline.js';
import { measureSharing, requireShareable, shareExtents, type SharingCost } from '../data/reflink.js';
import type { DataChange, DataWriter } from '../data/state.js';
import { prepareShrinking, shrinkFile, truncateFile } from '../data/truncate.js';
import { lockRange, reserveForData, writeData, writeWhole } from '../data/write.js';
import { type Acl, readAccessAcl } from '../inode/acls.js';
import { applyMode } from '../inode/attributes.js';
import { Inode } from '../inode/inode.js';
import { loadInode, saveModified } from '../inode/storage.js';
import {
  CREATE_ITEMS,
  createInode,
  inheritedFlags,
  itemsToCreate,
  modeOfNew,
  type NewName,
  prepareInode,
} from './create.js';
import type { Entry, Slot } from './entries.js';

/** What `open`'s flags say. */
export interface OpenMode {
  readonly read: boolean;
  readonly write: boolean;
  readonly create: boolean;
  readonly exclusive: boolean;
  readonly truncate: boolean;
  readonly append: boolean;
  /** A symlink in the last place is an error. */
  readonly noFollow: boolean;
  /** Anything but a directory is an error. */
  readonly directory: boolean;
}

/** Whether opening may change the volume. */
export function changesOnOpen(mode: OpenMode): boolean {
  return mode.write || mode.create || mode.truncate;
}

/** A file that has been opened, or the name under which it is to be made. */
export type OpenTarget = Inode | NewName;

/** The inode of an entry, if the mode allows opening it. It changes nothing. */
export function* openEntry(entry: Entry, mode: OpenMode): Task<Inode> {
  const isDirectory = entry.type === EntryType.DIRECTORY;
  if (mode.directory && !isDirectory) throw new BtrfsError('ENOTDIR');
  if (entry.type === EntryType.SYMLINK) throw new BtrfsError('ELOOP');
  if (isDirectory && changesOnOpen(mode)) throw new BtrfsError('EISDIR');
  if (!isDirectory && entry.type !== EntryType.FILE) {
    throw new BtrfsError('ENXIO', 'a device node, FIFO or socket in a volume cannot be opened');
  }
  const inode = yield* loadInode(entry);
  if (mode.write || mode.truncate) {
    inode.requireChangeable(InodeFlag.IMMUTABLE | (mode.append && !mode.truncate ? 0 : InodeFlag.APPEND));
  }
  return inode;
}

/** Checks that a file can be made under a free name. It changes nothing. */
export function prepareFile(slot: Slot, defaultAcl?: Acl): Task<NewName> {
  if (slot.directory.id !== ObjectId.EMPTY_SUBVOL_DIR) return prepareInode(slot, defaultAcl);
  throw new BtrfsError('EACCES', 'the directory only stands for a subvolume outside the snapshot');
}

function createFile(change: DataChange, name: NewName, permissions: number): Task<Inode> {
  return createInode(change, name, modeOfNew(change.state, name, Mode.FILE | (permissions & Mode.PERMISSIONS)));
}

/** Makes or empties a file, as the mode says. */
export function* finishOpening(
  writer: DataWriter,
  target: OpenTarget,
  mode: OpenMode,
  permissions: number,
): Task<Inode> {
  if (target instanceof Inode) {
    if (mode.truncate) yield* truncateFile(writer, target, 0);
    return target;
  }
  yield* writer.reserveIn(target.directory.subvolume.id, itemsToCreate(target));
  return yield* writer.change((change) => createFile(change, target, permissions));
}

/** Like `finishOpening`, and writes `data` in the same change: if there is no space for it, the old contents stay. */
export function* writeContents(
  writer: DataWriter,
  target: OpenTarget,
  data: Uint8Array,
  mode: OpenMode,
  permissions: number,
): Task<Inode> {
  const { writeback, superblock } = writer.state;
  if (data.length === 0) return yield* finishOpening(writer, target, mode, permissions);
  if (!mode.write) throw new BtrfsError('EBADF', 'the file is not open for writing');
  const old = target instanceof Inode ? target : undefined;
  if (old && !mode.truncate) {
    yield* writeData(writer, old, mode.append ? old.size : 0, data);
    return old;
  }
  if (writeback.needsRoom) yield* writeback.makeRoom(writer);
  const claim = old && data.length > writeback.atomicBytes ? yield* lockRange(writer, old, 0, Infinity) : undefined;
  try {
    if (old) yield* prepareShrinking(writer, old);
    const bytes = alwaysInline(superblock, data.length) ? 0 : alignUp(data.length, superblock.sectorSize);
    const [owner, freed] = [ownerOf(target), old && freedByEmptying(old)];
    yield* bytes > 0
      ? reserveForData(writer, owner, bytes, bytes, itemsFor(target), { freed })
      : writer.reserveIn(owner.subvolume.id, itemsFor(target) + 1, 0, 0, { freed });
    return yield* writer.change((change) => replaceContents(change, target, data, permissions));
  } finally {
    if (old && claim) old.subvolume.unlockRange(old.id, claim);
  }
}

function* replaceContents(change: DataChange, target: OpenTarget, data: Uint8Array, permissions: number): Task<Inode> {
  const inode = yield* emptyFile(change, target, permissions);
  const isStepwise = inode !== target && data.length > change.state.writeback.atomicBytes;
  const claim = isStepwise ? yield* lockRange(change, inode, 0, Infinity) : undefined;
  try {
    const inline = yield* encodeInline(inode, data);
    if (inline) {
      yield* insertInline(change, inode, inline);
      inode.item.size = data.length;
      yield* saveModified(change, inode);
    } else yield* writeWhole(change, inode, data);
  } finally {
    if (claim) inode.subvolume.unlockRange(inode.id, claim);
  }
  change.state.services.heat?.note(inode.subvolume.id, inode.id, 0, data.length, true);
  return inode;
}

/** Makes `target` a copy of `source` that shares its extents. With `setsMode`, even an old file gets the permissions. */
export function* cloneContents(
  writer: DataWriter,
  source: Inode,
  target: OpenTarget,
  permissions: number,
  setsMode: boolean,
): Task<void> {
  const old = target instanceof Inode ? target : undefined;
  if (old?.is(source)) return;
  requireShareable(source, old ? old.item.flags : inheritedFlags(ownerOf(target), Mode.FILE));
  const cost = yield* measureSharing(writer, source, 0, source.size, ownerOf(target));
  const { items, bytes, shared } = cost;
  const acl = target instanceof Inode ? yield* readAccessAcl(target) : target.defaultAcl;
  if (old) yield* prepareShrinking(writer, old);
  const freed = shared && old && freedByEmptying(old);
  yield* reserveForData(writer, ownerOf(target), bytes, bytes, items + itemsFor(target), { freed, shared });
  yield* writer.change((change) => replaceWithClone(change, source, target, cost, permissions, setsMode, acl));
}

function* replaceWithClone(
  change: DataChange,
  source: Inode,
  target: OpenTarget,
  cost: SharingCost,
  permissions: number,
  setsMode: boolean,
  acl: Acl | undefined,
): Task<void> {
  const inode = yield* emptyFile(change, target, permissions);
  yield* shareExtents(change, source, inode, { sourceOffset: 0, targetOffset: 0, length: source.size }, cost);
  if (setsMode) yield* applyMode(change, inode, permissions, acl);
  yield* saveModified(change, inode);
}

function itemsFor(target: OpenTarget): number {
  return target instanceof Inode ? CREATE_ITEMS : itemsToCreate(target);
}

/** The file, or the directory that it is to be made in. */
function ownerOf(target: OpenTarget): Inode {
  return target instanceof Inode ? target : target.directory;
}

/** For quotas, so that a file can be replaced near a limit. A snapshot may hold all of an older file's extents. */
function freedByEmptying({ item, subvolume }: Inode): Usage {
  return { referenced: item.nbytes, exclusive: item.generation > subvolume.tree.item.lastSnapshot ? item.nbytes : 0 };
}

function* emptyFile(change: DataChange, target: OpenTarget, permissions: number): Task<Inode> {
  if (!(target instanceof Inode)) return yield* createFile(change, target, permissions);
  yield* shrinkFile(change, target, 0);
  target.item.flags &= ~InodeFlag.PREALLOC;
  return target;
}
