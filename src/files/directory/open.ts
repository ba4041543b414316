// The calls that may make a regular file: opening one, and replacing its contents as a whole.

import { BtrfsError } from '../../base/errors.js';
import { andThen, type MaybePromise } from '../../base/promises.js';
import { alignUp } from '../../base/size.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Usage } from '../../format/quota.js';
import { applyUmask, CREATE_ITEMS, createInode, inheritedFlags, type NewName, prepareName } from './create.js';
import { alwaysInline, encodeInline, insertInline } from '../data/inline.js';
import { measureSharing, requireShareable, shareExtents } from '../data/reflink.js';
import { shrinkFile, truncateFile } from '../data/truncate.js';
import { lockRange, reserveForData, writeData, writeWhole } from '../data/write.js';
import { Inode, loadInode, saveModified } from '../inode/inode.js';
import { entryAt, locate, type Place } from '../path/walk.js';
import type { FileState, Writer } from '../state.js';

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

function locateForOpen(state: FileState, path: string, mode: OpenMode): MaybePromise<Place> {
  const asItIs = mode.create && (mode.exclusive || path.endsWith('/'));
  return locate(state, path, asItIs ? 'never' : mode.noFollow ? 'slashed' : 'follow');
}

function openAt(place: Place, mode: OpenMode): MaybePromise<Inode> {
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
  if (!mode.write && !mode.truncate) return loadInode(entry);
  return andThen(loadInode(entry), (inode) => {
    inode.requireChangeable(InodeFlag.IMMUTABLE | (mode.append && !mode.truncate ? 0 : InodeFlag.APPEND));
    return inode;
  });
}

/** The file at a path, for a mode that changes nothing. */
export function openExisting(state: FileState, path: string, mode: OpenMode): MaybePromise<Inode> {
  return andThen(locateForOpen(state, path, mode), (place) => openAt(place, mode));
}

/** The file at a path, or the name under which it is to be made. It changes nothing. */
function findOrPrepare(writer: Writer, path: string, mode: OpenMode): MaybePromise<Inode | NewName> {
  return andThen(locateForOpen(writer.state, path, mode), (place): MaybePromise<Inode | NewName> => {
    if (place.entry || place.slashed || !mode.create) return openAt(place, mode);
    if (place.directory.id === ObjectId.EMPTY_SUBVOL_DIR) {
      throw new BtrfsError('EACCES', 'the directory only stands for a subvolume outside the snapshot');
    }
    return prepareName(place, false);
  });
}

function createFile(writer: Writer, name: NewName, permissions: number): Promise<Inode> {
  return createInode(writer, name, Mode.FILE | applyUmask(writer, permissions & Mode.PERMISSIONS));
}

/** Opens a file, and makes or empties it as the mode says. */
export async function openFile(writer: Writer, path: string, mode: OpenMode, permissions: number): Promise<Inode> {
  const found = await findOrPrepare(writer, path, mode);
  if (found instanceof Inode) {
    if (mode.truncate) await truncateFile(writer, found, 0);
    return found;
  }
  await writer.reserveIn(found.directory.subvolume.id, CREATE_ITEMS);
  return createFile(writer, found, permissions);
}

/** Opens a file and writes `data` as one change: if there is no space for it, the old contents stay. */
export async function writeFile(
  writer: Writer,
  path: string,
  data: Uint8Array,
  mode: OpenMode,
  permissions: number,
): Promise<Inode> {
  const { writeback, superblock } = writer.state;
  if (data.length === 0) return openFile(writer, path, mode, permissions);
  const found = await findOrPrepare(writer, path, mode);
  if (!mode.write) throw new BtrfsError('EBADF', 'the file is not open for writing');
  if (found instanceof Inode && !mode.truncate) {
    await writeData(writer, found, mode.append ? found.size : 0, data);
    return found;
  }
  if (writeback.needsRoom) await writeback.makeRoom(writer);
  const stepwise = data.length > writeback.atomicBytes;
  let inode = found instanceof Inode ? found : undefined;
  let claim = inode && stepwise ? await lockRange(writer, inode, 0, Infinity) : undefined;
  try {
    if (inode) await writeback.awaitWriteback(writer, inode);
    const bytes = alwaysInline(superblock, data.length) ? 0 : alignUp(data.length, superblock.sectorSize);
    const [owner, freed] = [ownerOf(found), inode && freedByEmptying(inode)];
    await (bytes > 0
      ? reserveForData(writer, owner, bytes, bytes, CREATE_ITEMS, { freed })
      : writer.reserveIn(owner.subvolume.id, CREATE_ITEMS + 1, 0, 0, { freed }));
    inode = await emptyFile(writer, found, permissions);
    if (stepwise) claim ??= await lockRange(writer, inode, 0, Infinity);
    const inline = await encodeInline(inode, data);
    if (inline) {
      await insertInline(writer, inode, inline);
      inode.item.size = data.length;
      await saveModified(writer, inode);
    } else await writeWhole(writer, inode, data);
    writer.state.services.heat?.note(inode.subvolume.id, inode.id, 0, data.length, true);
    return inode;
  } finally {
    if (inode && claim) inode.subvolume.unlockRange(inode.id, claim);
  }
}

/** Makes the file at `path` a copy of `source` that shares its extents. `mode` must truncate. */
export async function cloneFile(
  writer: Writer,
  source: Inode,
  path: string,
  mode: OpenMode,
  permissions: number,
): Promise<Inode> {
  source.requireFile();
  const found = await findOrPrepare(writer, path, mode);
  if (found instanceof Inode && found.is(source)) return found;
  requireShareable(source, found instanceof Inode ? found.item.flags : inheritedFlags(found.directory, Mode.FILE));
  const range = { sourceOffset: 0, targetOffset: 0, length: source.size };
  const { items, bytes, shared } = await measureSharing(writer, source, 0, range.length, ownerOf(found));
  if (found instanceof Inode) await writer.state.writeback.awaitWriteback(writer, found);
  const freed = shared && found instanceof Inode ? freedByEmptying(found) : undefined;
  await reserveForData(writer, ownerOf(found), bytes, bytes, items + CREATE_ITEMS, { freed, shared });
  const target = await emptyFile(writer, found, permissions);
  await shareExtents(writer, source, target, range);
  await saveModified(writer, target);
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

function emptyFile(writer: Writer, found: Inode | NewName, permissions: number): Promise<Inode> {
  if (!(found instanceof Inode)) return createFile(writer, found, permissions);
  return shrinkFile(writer, found, 0).then(() => {
    found.item.flags &= ~InodeFlag.PREALLOC;
    return found;
  });
}
