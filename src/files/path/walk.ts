import { BtrfsError, corrupt } from '../../base/errors.js';
import { andThen, type MaybePromise } from '../../base/promises.js';
import { decodeText, encodeText } from '../../base/text.js';
import { MAX_NAME_LENGTH, ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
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
export function locate(state: FileState, path: Location, follow: Follow): MaybePromise<Place> {
  return typeof path === 'string' ? walk({ state, symlinks: 0 }, undefined, path, follow) : path;
}

/** What a place holds, which must exist. */
export function entryAt({ entry, slashed }: Place): Entry {
  if (!entry) throw new BtrfsError('ENOENT');
  if (slashed && entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  return entry;
}

/** What a path leads to, which must exist. */
export function resolve(state: FileState, path: Location, follow: Follow = 'follow'): MaybePromise<Entry> {
  return andThen(locate(state, path, follow), entryAt);
}

/** The inode that a path leads to. */
export function resolveInode(state: FileState, path: Location, follow: Follow = 'follow'): MaybePromise<Inode> {
  return andThen(resolve(state, path, follow), loadInode);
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
export async function readSymlink(link: Entry): Promise<Uint8Array> {
  if (link.type !== EntryType.SYMLINK) throw new BtrfsError('EINVAL', 'not a symbolic link');
  const stored = await readInline(link.subvolume, link.id);
  if (!stored) throw corrupt(`the symbolic link with inode ${link.id} has no target`);
  // Some tools store a closing NUL.
  return stored.includes(0) ? stored.subarray(0, stored.indexOf(0)) : stored;
}

function walk(context: Walk, base: Entry | undefined, path: string, follow: Follow): MaybePromise<Place> {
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
  if (known) return findLast(context, known, text, slashed, follow);
  return walkDirectories(context, base, prefix).then((directory) =>
    findLast(context, directory, text, slashed, follow),
  );
}

function findLast(
  context: Walk,
  directory: Entry,
  text: string,
  slashed: boolean,
  follow: Follow,
): MaybePromise<Place> {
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
  return andThen(context.state.lookups.find(directory, name, text), (entry): MaybePromise<Place> => {
    if (entry?.type === EntryType.SYMLINK && (follow === 'follow' || (follow === 'slashed' && slashed))) {
      return followSymlink(context, entry).then((place) => (slashed ? { ...place, slashed } : place));
    }
    return { directory, text, name, entry, slashed };
  });
}

async function walkDirectories(context: Walk, base: Entry | undefined, prefix: string): Promise<Entry> {
  const { state, symlinks } = context;
  let directory = base ?? (await topEntry(state));
  for (const text of prefix.split('/')) {
    if (text === '' || text === '.') continue;
    let next = text === '..' ? (directory.parent ?? directory) : await lookup(directory, encodeName(text), text);
    if (next?.type === EntryType.SYMLINK) next = (await followSymlink(context, next)).entry;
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

async function followSymlink(context: Walk, link: Entry): Promise<Place> {
  if (++context.symlinks > MAX_SYMLINKS) throw new BtrfsError('ELOOP');
  return walk(context, link.parent, decodeText(await readSymlink(link)), 'follow');
}

function topEntry(state: FileState): MaybePromise<Entry> {
  return Promise.resolve(state.subvolume(state.services.topSubvolume)).then((subvolume) => ({
    subvolume,
    id: ObjectId.FIRST_FREE,
    type: EntryType.DIRECTORY,
    parent: undefined,
    name: '',
  }));
}

/** The bytes of one name, which must not be too long. */
export function encodeName(text: string): Uint8Array {
  const name = encodeText(text);
  if (name.length > MAX_NAME_LENGTH)
    throw new BtrfsError('ENAMETOOLONG', `a name is longer than ${MAX_NAME_LENGTH} bytes`);
  return name;
}
