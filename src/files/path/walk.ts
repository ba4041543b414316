import { BtrfsError, corrupt } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { MAX_NAME_LENGTH, ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { readInline } from '../data/inline.js';
import { type Entry, lookup } from '../directory/entries.js';
import { type Inode, loadInode } from '../inode/inode.js';
import type { FileState } from '../state.js';

/** The longest path or symlink target, in bytes, as on Linux. */
export const MAX_PATH_LENGTH = 4095;
const MAX_SYMLINKS = 40;
const REMEMBERED_PATHS = 4096;
const SLASH = 0x2f;

/** Where a path ends. Every directory on the way exists; the last name need not. */
export interface Place {
  /** The directory in which the last name was looked up. */
  readonly directory: Entry;
  /** The last name: `''` for the top, and also `.` or `..`. */
  readonly text: string;
  /** Its bytes, if it is an ordinary name. */
  readonly name: Uint8Array | undefined;
  readonly entry: Entry | undefined;
  /** Whether the path ends in a slash, and so must name a directory. */
  readonly slashed: boolean;
}

/** A path, or the place that a caller with rules of its own has followed one to. */
export type Location = string | Place;

/** Whether a symlink in the last place is followed: always, only before a trailing slash, or never. */
export type Follow = 'follow' | 'slashed' | 'never';

interface Walk {
  readonly state: FileState;
  symlinks: number;
}

/** Follows a path up to its last name. A relative path starts at the top, like an absolute one. */
export function* locate(state: FileState, path: Location, follow: Follow): Task<Place> {
  return typeof path === 'string' ? yield* walk({ state, symlinks: 0 }, undefined, path, follow) : path;
}

/** What a place holds, which must exist. */
export function entryAt({ entry, slashed }: Place): Entry {
  if (!entry) throw new BtrfsError('ENOENT');
  if (slashed && entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  return entry;
}

/** What a path leads to, which must exist. */
export function* resolve(state: FileState, path: Location, follow: Follow = 'follow'): Task<Entry> {
  return entryAt(yield* locate(state, path, follow));
}

/** The inode that a path leads to. */
export function* resolveInode(state: FileState, path: Location, follow: Follow = 'follow'): Task<Inode> {
  return yield* loadInode(yield* resolve(state, path, follow));
}

/** The path of an entry, without symlinks or dots. */
export function pathOf(entry: Entry): string {
  let path = '';
  for (let at = entry; at.parent; at = at.parent) path = `/${at.name}${path}`;
  return path || '/';
}

/** Whether `entry` is `ancestor` or lies below it. */
export function isWithin(entry: Entry, ancestor: Entry): boolean {
  for (let at: Entry | undefined = entry; at; at = at.parent) {
    if (at.id === ancestor.id && at.subvolume === ancestor.subvolume) return true;
  }
  return false;
}

/** The target of a symlink. */
export function* readSymlink(link: Entry): Task<Uint8Array> {
  if (link.type !== EntryType.SYMLINK) throw new BtrfsError('EINVAL', 'not a symbolic link');
  const stored = yield* readInline(link.subvolume, link.id);
  if (!stored) throw corrupt(`the symbolic link with inode ${link.id} has no target`);
  // Some tools store a closing NUL.
  return stored.includes(0) ? stored.subarray(0, stored.indexOf(0)) : stored;
}

function* walk(context: Walk, base: Entry | undefined, path: string, follow: Follow): Task<Place> {
  if (path === '') throw new BtrfsError('ENOENT');
  if (path.length * 3 > MAX_PATH_LENGTH && encodeText(path).length > MAX_PATH_LENGTH) {
    throw new BtrfsError('ENAMETOOLONG', `the path is longer than ${MAX_PATH_LENGTH} bytes`);
  }
  let end = path.length;
  while (end > 0 && path.charCodeAt(end - 1) === SLASH) end--;
  const start = end === 0 ? 0 : path.lastIndexOf('/', end - 1) + 1;
  if (path.charCodeAt(0) === SLASH) base = undefined;
  const prefix = path.slice(0, start);
  const text = path.slice(start, end);
  const slashed = end < path.length;
  const known = !base && context.state.directories.get(prefix);
  return yield* findLast(context, known || (yield* walkDirectories(context, base, prefix)), text, slashed, follow);
}

function* findLast(context: Walk, directory: Entry, text: string, slashed: boolean, follow: Follow): Task<Place> {
  if (text === '' || text === '.' || text === '..') {
    return {
      directory,
      text,
      name: undefined,
      entry: text === '..' ? (directory.parent ?? directory) : directory,
      slashed,
    };
  }
  const name = encodeName(text);
  const entry = yield* context.state.lookups.find(directory, name, text);

  if (entry?.type === EntryType.SYMLINK && (follow === 'follow' || (follow === 'slashed' && slashed))) {
    const place = yield* followSymlink(context, entry);
    return slashed ? { ...place, slashed } : place;
  }
  return { directory, text, name, entry, slashed };
}

function* walkDirectories(context: Walk, base: Entry | undefined, prefix: string): Task<Entry> {
  const { state, symlinks } = context;
  let directory = base ?? (yield* topEntry(state));
  for (const text of prefix.split('/')) {
    if (text === '' || text === '.') continue;
    let next = text === '..' ? (directory.parent ?? directory) : yield* lookup(directory, encodeName(text), text);
    if (next?.type === EntryType.SYMLINK) next = (yield* followSymlink(context, next)).entry;
    if (!next) throw new BtrfsError('ENOENT');
    if (next.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
    directory = next;
  }
  if (!base && context.symlinks === symlinks) {
    if (state.directories.size >= REMEMBERED_PATHS) state.directories.clear();
    state.directories.set(prefix, directory);
  }
  return directory;
}

function* followSymlink(context: Walk, link: Entry): Task<Place> {
  if (++context.symlinks > MAX_SYMLINKS) throw new BtrfsError('ELOOP');
  return yield* walk(context, link.parent, decodeText(yield* readSymlink(link)), 'follow');
}

function* topEntry(state: FileState): Task<Entry> {
  const subvolume = yield* state.subvolume(state.services.topSubvolume);
  return { subvolume, id: ObjectId.FIRST_FREE, type: EntryType.DIRECTORY, parent: undefined, name: '' };
}

/** The bytes of one name, which must not be too long. */
export function encodeName(text: string): Uint8Array {
  const name = encodeText(text);
  if (name.length > MAX_NAME_LENGTH)
    throw new BtrfsError('ENAMETOOLONG', `a name is longer than ${MAX_NAME_LENGTH} bytes`);
  return name;
}
