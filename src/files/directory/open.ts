// The calls that may make a regular file: opening one, and replacing its contents as a whole.

import { BtrfsError } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Usage } from '../../format/quota.js';
import type { Task } from '../../task/task.js';
import { alwaysInline, encodeInline, insertInline } from '../data/inline.js';
import { measureSharing, requireShareable, shareExtents } from '../data/reflink.js';
import { shrinkFile, truncateFile } from '../data/truncate.js';
import { lockRange, reserveForData, writeData, writeWhole } from '../data/write.js';
import { Inode, loadInode, saveModified } from '../inode/inode.js';
import { entryAt, locate, type Place } from '../path/walk.js';
import type { FileState, Writer } from '../state.js';
import { applyUmask, CREATE_ITEMS, createInode, inheritedFlags, type NewName, prepareName } from './create.js';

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

function* locateForOpen(state: FileState, path: string, mode: OpenMode): Task<Place> {
  const asItIs = mode.create && (mode.exclusive || path.endsWith('/'));
  return yield* locate(state, path, asItIs ? 'never' : mode.noFollow ? 'slashed' : 'follow');
}

function* openAt(place: Place, mode: OpenMode): Task<Inode> {
  if (mode.create && place.slashed && place.name) throw new BtrfsError('EISDIR');
  if (mode.create && mode.exclusive && place.entry) throw new BtrfsError('EEXIST');
  const entry = entryAt(place);
  const isDirectory = entry.type === EntryType.DIRECTORY;
  if (mode.directory && !isDirectory) throw new BtrfsError('ENOTDIR');
  if (entry.type === EntryType.SYMLINK) throw new BtrfsError('ELOOP');
  if (isDirectory && changesOnOpen(mode)) throw new BtrfsError('EISDIR');
  if (!isDirectory && entry.type !== EntryType.FILE) {
    throw new BtrfsError('ENXIO', 'a device node, FIFO or socket in a volume cannot be opened');
  }
  if (!mode.write && !mode.truncate) return yield* loadInode(entry);
  const inode = yield* loadInode(entry);

  inode.requireChangeable(InodeFlag.IMMUTABLE | (mode.append && !mode.truncate ? 0 : InodeFlag.APPEND));
  return inode;
}

/** The file at a path, for a mode that changes nothing. */
export function* openExisting(state: FileState, path: string, mode: OpenMode): Task<Inode> {
  const place = yield* locateForOpen(state, path, mode);
  return yield* openAt(place, mode);
}

/** The file at a path, or the name under which it is to be made. It changes nothing. */
function* findOrPrepare(writer: Writer, path: string, mode: OpenMode): Task<Inode | NewName> {
  const place = yield* locateForOpen(writer.state, path, mode);

  if (place.entry || place.slashed || !mode.create) return yield* openAt(place, mode);
  if (place.directory.id === ObjectId.EMPTY_SUBVOL_DIR) {
    throw new BtrfsError('EACCES', 'the directory only stands for a subvolume outside the snapshot');
  }
  return yield* prepareName(place, false);
}

function createFile(writer: Writer, name: NewName, permissions: number): Task<Inode> {
  return createInode(writer, name, Mode.FILE | applyUmask(writer, permissions & Mode.PERMISSIONS));
}

/** Opens a file, and makes or empties it as the mode says. */
export function* openFile(writer: Writer, path: string, mode: OpenMode, permissions: number): Task<Inode> {
  const found = yield* findOrPrepare(writer, path, mode);
  if (found instanceof Inode) {
    if (mode.truncate) yield* truncateFile(writer, found, 0);
    return found;
  }
  yield* writer.reserveIn(found.directory.subvolume.id, CREATE_ITEMS);
  return yield* createFile(writer, found, permissions);
}

/** Opens a file and writes `data` as one change: if there is no space for it, the old contents stay. */
export function* writeFile(
  writer: Writer,
  path: string,
  data: Uint8Array,
  mode: OpenMode,
  permissions: number,
): Task<Inode> {
  const { writeback, superblock } = writer.state;
  if (data.length === 0) return yield* openFile(writer, path, mode, permissions);
  const found = yield* findOrPrepare(writer, path, mode);
  if (!mode.write) throw new BtrfsError('EBADF', 'the file is not open for writing');
  if (found instanceof Inode && !mode.truncate) {
    yield* writeData(writer, found, mode.append ? found.size : 0, data);
    return found;
  }
  if (writeback.needsRoom) yield* writeback.makeRoom(writer);
  const stepwise = data.length > writeback.atomicBytes;
  let inode = found instanceof Inode ? found : undefined;
  let claim = inode && stepwise ? yield* lockRange(writer, inode, 0, Infinity) : undefined;
  try {
    if (inode) yield* writeback.awaitWriteback(writer, inode);
    const bytes = alwaysInline(superblock, data.length) ? 0 : alignUp(data.length, superblock.sectorSize);
    const [owner, freed] = [ownerOf(found), inode && freedByEmptying(inode)];
    yield* bytes > 0
      ? reserveForData(writer, owner, bytes, bytes, CREATE_ITEMS, { freed })
      : writer.reserveIn(owner.subvolume.id, CREATE_ITEMS + 1, 0, 0, { freed });
    inode = yield* emptyFile(writer, found, permissions);
    if (stepwise) claim ??= yield* lockRange(writer, inode, 0, Infinity);
    const inline = yield* encodeInline(inode, data);
    if (inline) {
      yield* insertInline(writer, inode, inline);
      inode.item.size = data.length;
      yield* saveModified(writer, inode);
    } else yield* writeWhole(writer, inode, data);
    writer.state.services.heat?.note(inode.subvolume.id, inode.id, 0, data.length, true);
    return inode;
  } finally {
    if (inode && claim) inode.subvolume.unlockRange(inode.id, claim);
  }
}

/** Makes the file at `path` a copy of `source` that shares its extents. `mode` must truncate. */
export function* cloneFile(
  writer: Writer,
  source: Inode,
  path: string,
  mode: OpenMode,
  permissions: number,
): Task<Inode> {
  source.requireFile();
  const found = yield* findOrPrepare(writer, path, mode);
  if (found instanceof Inode && found.is(source)) return found;
  requireShareable(source, found instanceof Inode ? found.item.flags : inheritedFlags(found.directory, Mode.FILE));
  const range = { sourceOffset: 0, targetOffset: 0, length: source.size };
  const { items, bytes, shared } = yield* measureSharing(writer, source, 0, range.length, ownerOf(found));
  if (found instanceof Inode) yield* writer.state.writeback.awaitWriteback(writer, found);
  const freed = shared && found instanceof Inode ? freedByEmptying(found) : undefined;
  yield* reserveForData(writer, ownerOf(found), bytes, bytes, items + CREATE_ITEMS, { freed, shared });
  const target = yield* emptyFile(writer, found, permissions);
  yield* shareExtents(writer, source, target, range);
  yield* saveModified(writer, target);
  return target;
}

/** The file, or the directory that it is to be made in. */
function ownerOf(found: Inode | NewName): Inode {
  return found instanceof Inode ? found : found.directory;
}

/** For quotas, so that a file can be replaced near a limit. A snapshot may hold all of an older file's extents. */
function freedByEmptying({ item, subvolume }: Inode): Usage {
  return { referenced: item.nbytes, exclusive: item.generation > subvolume.tree.item.lastSnapshot ? item.nbytes : 0 };
}

function* emptyFile(writer: Writer, found: Inode | NewName, permissions: number): Task<Inode> {
  if (!(found instanceof Inode)) return yield* createFile(writer, found, permissions);
  yield* shrinkFile(writer, found, 0);
  found.item.flags &= ~InodeFlag.PREALLOC;
  return found;
}
