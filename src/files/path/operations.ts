// The calls that take paths. Each follows its paths once, refuses what only a path can get wrong (dots, a trailing
// slash), asks whether the caller may, and hands the rest to an operation on inodes.
import { Breach, BtrfsError, hasCode } from '../../base/errors.js';
import { EntryType } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import type { GroupId } from '../../format/quota.js';
import { orElse, type Task } from '../../task/task.js';
import type { Handle } from '../../transaction/access.js';
import { permitSubvolumeChange } from '../access/attributes.js';
import { requireWholeVolume } from '../access/confinement.js';
import {
  permitLink,
  permitMove,
  permitNewInode,
  permitNewName,
  permitOpening,
  permitRemoval,
} from '../access/names.js';
import { requireOwner, requireRightsAt, requireRoot, Right } from '../access/permissions.js';
import { createLink, createNode } from '../directory/create.js';
import type { Slot } from '../directory/entries.js';
import {
  changesOnOpen,
  cloneContents,
  finishOpening,
  openEntry,
  type OpenMode,
  type OpenTarget,
  prepareFile,
  writeContents,
} from '../directory/open.js';
import { unlinkAt } from '../directory/remove.js';
import { type Move, renameAt } from '../directory/rename.js';
import { createSymlink, requireSymlinkTarget } from '../directory/symlinks.js';
import { Inode, type Subvolume } from '../inode/inode.js';
import { createSnapshotAt, createSubvolumeAt, subvolumeAt } from '../subvolume/create.js';
import { deleteSubvolumeAt, removeDirectoryAt } from '../subvolume/delete.js';
import { entryAt, isSlot, type PathState, resolve, resolveInode } from './resolve.js';
import type { Place } from './walk.js';

/** The name under which something is to be made. */
function* locateNew({ paths }: PathState, path: string, forDirectory: boolean): Task<Slot> {
  const place = yield* paths.locate(path, 'never');
  if (place.entry || !isSlot(place)) throw new BtrfsError('EEXIST');
  if (place.slashed && !forDirectory) throw new BtrfsError('ENOENT');
  return place;
}

/** See {@link createNode}. */
export function* makeNode(writer: Handle<PathState>, path: string, mode: number, rdev = 0): Task<Inode> {
  const slot = yield* locateNew(writer.state, path, (mode & Mode.TYPE_MASK) === Mode.DIRECTORY);
  const { caller } = writer.state;
  const acl = yield* permitNewInode(caller, slot);
  const type = mode & Mode.TYPE_MASK;
  // The character device 0:0 is an overlay's mark for a deleted file.
  if (type === Mode.BLOCK_DEVICE || (type === Mode.CHARACTER_DEVICE && rdev !== 0))
    requireRoot(caller, 'make a device node');
  return yield* createNode(writer, slot, mode, rdev, acl);
}

/** Makes a directory and the missing ones above it, each a change of its own. Gives the first that it made. */
export function* makeDirectories(writer: Handle<PathState>, path: string, mode: number): Task<string | undefined> {
  const { paths } = writer.state;
  let first: string | undefined;
  let place: Place;
  try {
    place = yield* paths.locate(path, 'never');
  } catch (error) {
    const parent = path.slice(0, Math.max(0, path.lastIndexOf('/')));
    if (!hasCode(error, 'ENOENT') || parent === '') throw error;
    first = yield* orElse(makeDirectories(writer, parent, mode), (cause) => {
      // The name is taken by a file, or by a symlink that leads nowhere.
      throw hasCode(cause, 'EEXIST') || hasCode(cause, 'ENOENT') ? new BtrfsError('ENOTDIR') : cause;
    });
    place = yield* paths.locate(path, 'never');
  }
  if (!place.entry && isSlot(place)) {
    yield* createNode(writer, place, mode, 0, yield* permitNewInode(writer.state.caller, place));
    return first ?? path;
  }
  if ((yield* resolve(writer.state, path)).type !== EntryType.DIRECTORY) throw new BtrfsError('EEXIST');
  return first;
}

/** Makes a symlink. */
export function* makeSymlink(writer: Handle<PathState>, path: string, target: Uint8Array): Task<Inode> {
  requireSymlinkTarget(writer.state.superblock, target);
  const slot = yield* locateNew(writer.state, path, false);
  yield* permitNewName(writer.state.caller, slot);
  return yield* createSymlink(writer, slot, target);
}

/** Makes a hard link. A symlink is linked itself, as on Linux. */
export function* makeLink(writer: Handle<PathState>, existingPath: string, path: string): Task<void> {
  const inode = yield* resolveInode(writer.state, existingPath, 'slashed');
  const slot = yield* locateNew(writer.state, path, false);
  yield* permitLink(writer.state.caller, inode, slot);
  yield* createLink(writer, inode, slot);
}

/** See {@link unlinkAt}. */
export function* unlink(writer: Handle<PathState>, path: string): Task<void> {
  const place = yield* writer.state.paths.locate(path, 'never');
  if (!isSlot(place) || (entryAt(place) && place.slashed)) throw new BtrfsError('EISDIR');
  yield* permitRemoval(writer.state.caller, place);
  yield* unlinkAt(writer, place);
}

/** See {@link removeDirectoryAt}. */
export function* removeDirectory(writer: Handle<PathState>, path: string): Task<void> {
  const place = yield* writer.state.paths.locate(path, 'never');
  if (!isSlot(place)) throw new BtrfsError({ '.': 'EINVAL', '..': 'ENOTEMPTY' }[place.text] ?? 'EBUSY');
  yield* permitRemoval(writer.state.caller, place);
  yield* removeDirectoryAt(writer, place);
}

/** See {@link renameAt}. */
export function* rename(writer: Handle<PathState>, oldPath: string, newPath: string): Task<void> {
  const source = yield* writer.state.paths.locate(oldPath, 'never');
  const target = yield* writer.state.paths.locate(newPath, 'never');
  if (!isSlot(source) || !isSlot(target))
    throw new BtrfsError('EBUSY', "'/', '.' and '..' cannot be renamed or replaced");
  const { caller } = writer.state;
  const permit = caller.isUser ? (move: Move) => permitMove(caller, move) : undefined;
  yield* renameAt(writer, source, target, { permit, directoryOnly: source.slashed || target.slashed });
}

/** The file at a path, or if the mode allows it the name under which it is to be made. It changes nothing. */
function* locateForOpen({ paths, caller }: PathState, path: string, mode: OpenMode): Task<OpenTarget> {
  const asItIs = mode.create && (mode.exclusive || path.endsWith('/'));
  const place = yield* paths.locate(path, asItIs ? 'never' : mode.noFollow ? 'slashed' : 'follow');
  if (mode.create && isSlot(place)) {
    if (place.slashed) throw new BtrfsError('EISDIR');
    if (!place.entry) return yield* prepareFile(place, yield* permitNewInode(caller, place));
  }
  if (mode.create && mode.exclusive) throw new BtrfsError('EEXIST');
  const entry = entryAt(place);
  if (caller.isUser) yield* permitOpening(caller, entry, mode);
  return yield* openEntry(entry, mode);
}

/** The file at a path, for a mode that changes nothing. */
export function openExisting(state: PathState, path: string, mode: OpenMode): Task<Inode> {
  if (changesOnOpen(mode)) throw new Breach('a reader opened a file for changes');
  return locateForOpen(state, path, mode) as Task<Inode>;
}

/** Opens a file, and makes or empties it as the mode says. */
export function* openFile(writer: Handle<PathState>, path: string, mode: OpenMode, permissions: number): Task<Inode> {
  return yield* finishOpening(writer, yield* locateForOpen(writer.state, path, mode), mode, permissions);
}

/** See {@link writeContents}. */
export function* writeFile(
  writer: Handle<PathState>,
  path: string,
  data: Uint8Array,
  mode: OpenMode,
  permissions: number,
): Task<Inode> {
  return yield* writeContents(writer, yield* locateForOpen(writer.state, path, mode), data, mode, permissions);
}

/** See {@link cloneContents}. `mode` must truncate. */
export function* cloneFile(
  writer: Handle<PathState>,
  source: Inode,
  path: string,
  mode: OpenMode,
  permissions: number,
  setsMode = false,
): Task<void> {
  source.requireFile();
  const target = yield* locateForOpen(writer.state, path, mode);
  if (setsMode && target instanceof Inode && !target.is(source)) requireOwner(writer.state.caller, target);
  yield* cloneContents(writer, source, target, permissions, setsMode);
}

/** The name for a new subvolume. On Linux its directory must be opened for that, and so be readable. */
function* locateNewSubvolume(state: PathState, path: string, quotaGroups: readonly GroupId[] = []): Task<Slot> {
  if (quotaGroups.length > 0) requireWholeVolume(state.scope, 'choose quota groups');
  if (state.caller.isUser) {
    yield* requireRightsAt(state.caller, (yield* state.paths.locate(path, 'never')).directory, Right.READ);
  }
  return yield* locateNew(state, path, true);
}

/** See {@link createSubvolumeAt}. */
export function* createSubvolume(
  writer: Handle<PathState>,
  path: string,
  quotaGroups?: readonly GroupId[],
): Task<Subvolume> {
  const slot = yield* locateNewSubvolume(writer.state, path, quotaGroups);
  const acl = yield* permitNewInode(writer.state.caller, slot);
  return yield* createSubvolumeAt(writer, slot, quotaGroups, undefined, acl);
}

/** See {@link createSnapshotAt}. */
export function* createSnapshot(
  writer: Handle<PathState>,
  source: Subvolume,
  path: string,
  readOnly: boolean,
  quotaGroups?: readonly GroupId[],
): Task<Subvolume> {
  const { caller } = writer.state;
  yield* permitSubvolumeChange(caller, source);
  const slot = yield* locateNewSubvolume(writer.state, path, quotaGroups);
  yield* permitNewName(caller, slot);
  return yield* createSnapshotAt(writer, source, slot, readOnly, quotaGroups);
}

/** See {@link deleteSubvolumeAt}. */
export function* deleteSubvolume(writer: Handle<PathState>, path: string): Task<void> {
  const place = yield* writer.state.paths.locate(path, 'never');
  const entry = entryAt(place);
  subvolumeAt(entry);
  requireRoot(writer.state.caller, 'delete a subvolume at once: remove it as a directory, with rm');
  if (!entry.parent) throw new BtrfsError('EBUSY', 'the mounted subvolume cannot be deleted');
  if (!isSlot(place)) throw new BtrfsError('EINVAL', "name the subvolume itself, not '.' or '..'");
  yield* deleteSubvolumeAt(writer, place);
}
