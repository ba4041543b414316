import { BtrfsError, corrupt, hasCode } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { decodeText, encodeText } from '../../base/text.js';
import { hasLeftView } from '../../files/access/confinement.js';
import { hasRights, Right } from '../../files/access/permissions.js';
import { isHiddenXattr } from '../../files/access/xattrs.js';
import { findGaps, holdsData } from '../../files/data/extents.js';
import { type Entry, lookup } from '../../files/directory/entries.js';
import { type ListedEntry, listEntries } from '../../files/directory/listing.js';
import { readSymlink } from '../../files/directory/symlinks.js';
import type { Inode } from '../../files/inode/inode.js';
import { findAgain, loadInode } from '../../files/inode/storage.js';
import { listXattrs, readXattr } from '../../files/inode/xattr-items.js';
import { type Caller, VOLUME_OWNER } from '../../files/memory/caller.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { resolve } from '../../files/path/resolve.js';
import type { Follow } from '../../files/path/walk.js';
import type { FileState } from '../../files/state.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { joinPath, NO_XATTRS, type TreeEntry } from './entry.js';

const PAGE = 1024;

/** A name in a directory. */
interface Spot {
  readonly directory: InodeId;
  readonly name: string;
}

/** An inode that the walk has come to. `linkTo` is the path under which the same file was met first. */
interface Found {
  readonly inode: Inode;
  readonly path: string;
  readonly linkTo?: string;
}

/** A directory that the walk is inside. */
interface Level {
  readonly id: InodeId;
  readonly path: string;
  /** The names still to visit, the next one last. */
  names: ListedEntry[];
  /** The index from which names have yet to be listed, if any may be left. */
  unlisted?: number;
}

function entryOf(inode: Inode): Entry {
  return { subvolume: inode.subvolume, id: inode.id, type: entryTypeOf(inode.item.mode), parent: undefined, name: '' };
}

function* findDataRanges(inode: Inode): Task<Range[]> {
  const { size } = inode;
  const holes = new RangeSet();
  for (const { start, end } of size > 0 ? yield* findGaps(inode, 0, size, holdsData) : []) holes.add(start, end);
  for (const { start, end } of inode.subvolume.pending.get(inode.id)?.segments.overlapping() ?? []) {
    holes.remove(start, end);
  }
  return holes.gaps(0, size);
}

function* readXattrs(inode: Inode, caller: Caller): Task<TreeEntry['xattrs']> {
  const names = yield* listXattrs(inode);
  if (names.length === 0) return NO_XATTRS;
  const xattrs = new Map<string, Uint8Array>();
  for (const name of names) {
    const value = isHiddenXattr(caller, name) ? undefined : yield* readXattr(inode, encodeText(name));
    if (value) xattrs.set(name, value);
  }
  return xattrs;
}

/** An inode as an entry at `path`. */
export function* describeInode(inode: Inode, path: string, linkTo?: string, caller = VOLUME_OWNER): Task<TreeEntry> {
  const { mode, uid, gid, atime, mtime, rdev } = inode.item;
  const hasData = inode.type === Mode.FILE && linkTo === undefined;
  return {
    path,
    mode,
    uid,
    gid,
    atime,
    mtime,
    rdev,
    linkTo,
    size: hasData ? inode.size : 0,
    ranges: hasData ? yield* findDataRanges(inode) : [],
    target: inode.type === Mode.SYMLINK ? decodeText(yield* readSymlink(entryOf(inode))) : undefined,
    xattrs: linkTo === undefined ? yield* readXattrs(inode, caller) : NO_XATTRS,
  };
}

function* findEntry(state: FileState, { directory, name }: Spot): Task<Entry | undefined> {
  const tree = yield* state.forest.find(directory.root);
  if (!tree?.item.refs) return undefined;
  const subvolume = state.subvolumes.of(tree);
  const parent = { subvolume, id: directory.inode, type: EntryType.DIRECTORY, parent: undefined, name: '' };
  return yield* lookup(parent, encodeText(name), name);
}

function* findTop(state: FileState, path: string, follow: Follow): Task<Entry | undefined> {
  try {
    return yield* resolve(state, path, follow);
  } catch (error) {
    if (hasCode(error, 'ENOENT') || hasCode(error, 'ENOTDIR')) return undefined;
    throw error;
  }
}

function* requireReadable(caller: Caller, inode: Inode, path: string): Task<void> {
  const isDirectory = inode.type === Mode.DIRECTORY;
  if (!isDirectory && inode.type !== Mode.FILE) return;
  if (yield* hasRights(caller, inode, isDirectory && inode.item.size > 0 ? Right.READ | Right.EXECUTE : Right.READ))
    return;
  throw new BtrfsError('EACCES', path === '' ? undefined : `'${path}' may not be read`);
}

/** A directory that can change is listed whole: a file that is replaced gets a new index, and pages would repeat it. */
function* listMore(state: FileState, level: Level): Task<void> {
  const tree = yield* state.forest.find(level.id.root);
  const limit = state.space && !tree?.item.readOnly ? Infinity : PAGE;
  const names = tree?.item.refs ? yield* listEntries(tree, level.id.inode, level.unlisted, limit) : [];
  level.names = names.reverse();
  level.unlisted = names.length === limit ? names[0].index + 1 : undefined;
}

/**
 * Goes through a tree of a volume, each directory before what it holds, and into subvolumes. It keeps only ids, so the
 * volume may change between steps: what has gone by then is passed over, as is a directory that has moved ahead.
 */
export class TreeWalk {
  private levels?: Level[];
  /** Where each directory was met; nowhere for the top. */
  private readonly directories = new Map<string, Spot | undefined>();
  private readonly firstNames = new Map<string, string>();

  constructor(
    private readonly top: string,
    private readonly follow: Follow,
  ) {}

  /** The next name. */
  *next(state: FileState): Task<Found | undefined> {
    if (!this.levels) {
      this.levels = [];
      return yield* this.visit(state, yield* resolve(state, this.top, this.follow), '');
    }
    for (let level; (level = this.levels.at(-1));) {
      if (state.scope && (yield* hasLeftView(state, level.id))) {
        this.levels.pop();
        continue;
      }
      const name = level.names.pop()?.name;
      if (name === undefined) {
        if (level.unlisted === undefined) this.levels.pop();
        else yield* listMore(state, level);
        continue;
      }
      const spot = { directory: level.id, name };
      const directory = state.caller.isUser ? yield* findAgain(state, level.id) : undefined;
      if (directory) yield* requireReadable(state.caller, directory, level.path);
      const entry = yield* findEntry(state, spot);
      const found = entry && (yield* this.visit(state, entry, joinPath(level.path, name), spot));
      if (found) return found;
    }
    return undefined;
  }

  private *visit(state: FileState, entry: Entry, path: string, spot?: Spot): Task<Found | undefined> {
    const inode = yield* loadInode(entry);
    const isDirectory = inode.type === Mode.DIRECTORY;
    if (state.caller.isUser) yield* requireReadable(state.caller, inode, path);
    if (inode.isPlaceholder || (!isDirectory && inode.item.nlink < 2)) return { inode, path };
    const key = `${inode.subvolume.id} ${inode.id}`;
    if (!isDirectory) {
      const linkTo = this.firstNames.get(key);
      if (linkTo === undefined) this.firstNames.set(key, path);
      return { inode, path, linkTo };
    }
    if (this.directories.has(key)) {
      const first = this.directories.get(key);
      const old = first ? yield* findEntry(state, first) : yield* findTop(state, this.top, this.follow);
      if (old?.id !== entry.id || old.subvolume !== entry.subvolume) return undefined;
      throw corrupt(`the directory '${path}' has a second name`);
    }
    this.directories.set(key, spot);
    const level: Level = { id: inode.identity, path, names: [] };
    yield* listMore(state, level);
    this.levels?.push(level);
    return { inode, path };
  }
}
