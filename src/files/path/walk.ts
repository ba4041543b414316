import { BtrfsError } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { encodeName, type Entry, lookup, type Slot } from '../directory/entries.js';
import { MAX_PATH_LENGTH, readSymlink } from '../directory/symlinks.js';
import type { Subvolume } from '../inode/inode.js';
import type { PathCache } from './path-cache.js';

const MAX_SYMLINKS = 40;
const SLASH = 0x2f;

/** Where a path ends. Every directory on the way exists; the last name need not. */
export interface Place extends Omit<Slot, 'name'> {
  /** Absent unless the last name is an ordinary one: `text` is `''` for the top, and may also be `.` or `..`. */
  readonly name: Uint8Array | undefined;
  /** Whether the path ends in a slash, and so must name a directory. */
  readonly slashed: boolean;
}

/** Whether a symlink in the last place is followed: always, only before a trailing slash, or never. */
export type Follow = 'follow' | 'slashed' | 'never';

/** Where paths start, and where they may lead. */
export interface WalkRules {
  /** The directory that `/` names. It has no parent, so `..` leads no higher. */
  top(): Task<Entry>;
  /** Sees each entry that a path leads to or, unless it `isLast`, through. It may refuse that. */
  admit?(entry: Entry, isLast: boolean): void;
  /** Sees each directory in which a name, be it a dot, is about to be looked up. It may refuse that. */
  search?(directory: Entry): Task<void>;
  /** Whether a path may be longer than Linux allows. */
  readonly anyLength?: boolean;
}

/** The way along one path. */
interface Walk {
  symlinks: number;
  readonly mayBeLost: boolean;
  /** Whether a directory on the way was missing. */
  isLost: boolean;
}

/** The entry of a subvolume's top directory, as the top of paths. */
export function topOf(subvolume: Subvolume): Entry {
  return { subvolume, id: ObjectId.FIRST_FREE, type: EntryType.DIRECTORY, parent: undefined, name: '' };
}

/** Follows paths in one forest. */
export class PathWalker {
  constructor(
    private readonly cache: PathCache,
    private readonly rules: WalkRules,
    /** Tells its paths from those of other walkers with the same cache. */
    private readonly cacheKey = '',
  ) {}

  /**
   * Follows a path up to its last name. A relative path starts at the top, like an absolute one. With `mayBeLost`, a
   * missing directory on the way gives a place with no name and no entry, which costs far less than an error.
   */
  locate(path: string, follow: Follow, mayBeLost = false): Task<Place> {
    this.cache.refresh();
    return this.walk({ symlinks: 0, mayBeLost, isLost: false }, undefined, path, follow);
  }

  private *walk(walk: Walk, base: Entry | undefined, path: string, follow: Follow): Task<Place> {
    if (path === '') throw new BtrfsError('ENOENT');
    if (path.length * 3 > MAX_PATH_LENGTH && !this.rules.anyLength && encodeText(path).length > MAX_PATH_LENGTH) {
      throw new BtrfsError('ENAMETOOLONG', `the path is longer than ${MAX_PATH_LENGTH} bytes`);
    }
    let end = path.length;
    while (end > 0 && path.charCodeAt(end - 1) === SLASH) end--;
    const start = end === 0 ? 0 : path.lastIndexOf('/', end - 1) + 1;
    if (path.charCodeAt(0) === SLASH) base = undefined;
    const prefix = path.slice(0, start);
    const text = path.slice(start, end);
    const slashed = end < path.length;
    const directory =
      end === 0
        ? yield* this.rules.top()
        : (!base && this.cache.directories.get(this.cacheKey + prefix)) ||
          (yield* this.walkDirectories(walk, base, prefix));
    if (walk.isLost) return { directory, text, name: undefined, entry: undefined, slashed };
    if (text === '' || text === '.' || text === '..') {
      const entry = text === '..' ? (directory.parent ?? directory) : directory;
      return { directory, text, name: undefined, entry, slashed };
    }
    const name = encodeName(text);
    const entry = yield* this.cache.lookups.find(directory, name, text);
    if (entry) this.rules.admit?.(entry, true);
    if (entry?.type === EntryType.SYMLINK && (follow === 'follow' || (follow === 'slashed' && slashed))) {
      const place = yield* this.followSymlink(walk, entry);
      return slashed ? { ...place, slashed } : place;
    }
    return { directory, text, name, entry, slashed };
  }

  private *walkDirectories(walk: Walk, base: Entry | undefined, prefix: string): Task<Entry> {
    const { symlinks } = walk;
    let directory = base ?? (yield* this.rules.top());
    for (const text of prefix.split('/')) {
      if (text === '') continue;
      if (this.rules.search) yield* this.rules.search(directory);
      if (text === '.') continue;
      let next = text === '..' ? (directory.parent ?? directory) : yield* lookup(directory, encodeName(text), text);
      if (next) this.rules.admit?.(next, false);
      if (next?.type === EntryType.SYMLINK) next = (yield* this.followSymlink(walk, next)).entry;
      if (!next && walk.mayBeLost) return ((walk.isLost = true), directory);
      if (!next) throw new BtrfsError('ENOENT');
      if (next.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
      directory = next;
    }
    if (this.rules.search) yield* this.rules.search(directory);
    if (!base && walk.symlinks === symlinks) this.cache.directories.set(this.cacheKey + prefix, directory);
    return directory;
  }

  private *followSymlink(walk: Walk, link: Entry): Task<Place> {
    if (++walk.symlinks > MAX_SYMLINKS) throw new BtrfsError('ELOOP');
    return yield* this.walk(walk, link.parent, decodeText(yield* readSymlink(link)), 'follow');
  }
}
