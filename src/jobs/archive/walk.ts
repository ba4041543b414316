import { corrupt, hasCode } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { decodeText, encodeText } from '../../base/text.js';
import { findGaps, holdsData } from '../../files/data/extents.js';
import { type Entry, lookup } from '../../files/directory/entries.js';
import { listEntries, type ListedEntry } from '../../files/directory/listing.js';
import { type Inode, loadInode } from '../../files/inode/inode.js';
import type { InodeId } from '../../files/inode/open-files.js';
import { type Follow, readSymlink, resolve } from '../../files/path/walk.js';
import type { FileState } from '../../files/state.js';
import { listXattrs, readXattr } from '../../files/inode/xattr-items.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { RangeSet } from '../../base/range-set.js';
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

async function findDataRanges(inode: Inode): Promise<Range[]> {
  const { size } = inode;
  const holes = new RangeSet();
  for (const { start, end } of size > 0 ? await findGaps(inode, 0, size, holdsData) : []) holes.add(start, end);
  for (const { start, end } of inode.subvolume.pending.get(inode.id)?.segments.overlapping() ?? []) {
    holes.remove(start, end);
  }
  return holes.gaps(0, size);
}

async function readXattrs(inode: Inode): Promise<TreeEntry['xattrs']> {
  const names = await listXattrs(inode);
  if (names.length === 0) return NO_XATTRS;
  const xattrs = new Map<string, Uint8Array>();
  for (const name of names) {
    const value = await readXattr(inode, encodeText(name));
    if (value) xattrs.set(name, value);
  }
  return xattrs;
}

/** An inode as an entry at `path`. */
export async function describeInode(inode: Inode, path: string, linkTo?: string): Promise<TreeEntry> {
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
    ranges: hasData ? await findDataRanges(inode) : [],
    target: inode.type === Mode.SYMLINK ? decodeText(await readSymlink(entryOf(inode))) : undefined,
    xattrs: linkTo === undefined ? await readXattrs(inode) : NO_XATTRS,
  };
}

async function findEntry(state: FileState, { directory, name }: Spot): Promise<Entry | undefined> {
  const tree = await state.forest.find(directory.root);
  if (!tree?.item.refs) return undefined;
  const subvolume = state.subvolumeOf(tree);
  const parent = { subvolume, id: directory.inode, type: EntryType.DIRECTORY, parent: undefined, name: '' };
  return lookup(parent, encodeText(name), name);
}

async function findTop(state: FileState, path: string, follow: Follow): Promise<Entry | undefined> {
  try {
    return await resolve(state, path, follow);
  } catch (error) {
    if (hasCode(error, 'ENOENT') || hasCode(error, 'ENOTDIR')) return undefined;
    throw error;
  }
}

/** A directory that can change is listed whole: a file that is replaced gets a new index, and pages would repeat it. */
async function listMore(state: FileState, level: Level): Promise<void> {
  const tree = await state.forest.find(level.id.root);
  const limit = state.space && !tree?.item.readOnly ? Infinity : PAGE;
  const names = tree?.item.refs ? await listEntries(tree, level.id.inode, level.unlisted, limit) : [];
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
  async next(state: FileState): Promise<Found | undefined> {
    if (!this.levels) {
      this.levels = [];
      return this.visit(state, await resolve(state, this.top, this.follow), '');
    }
    for (let level; (level = this.levels.at(-1));) {
      const name = level.names.pop()?.name;
      if (name === undefined) {
        if (level.unlisted === undefined) this.levels.pop();
        else await listMore(state, level);
        continue;
      }
      const spot = { directory: level.id, name };
      const entry = await findEntry(state, spot);
      const found = entry && (await this.visit(state, entry, joinPath(level.path, name), spot));
      if (found) return found;
    }
    return undefined;
  }

  private async visit(state: FileState, entry: Entry, path: string, spot?: Spot): Promise<Found | undefined> {
    const inode = await loadInode(entry);
    const isDirectory = inode.type === Mode.DIRECTORY;
    if (inode.isPlaceholder || (!isDirectory && inode.item.nlink < 2)) return { inode, path };
    const key = `${inode.subvolume.id} ${inode.id}`;
    if (!isDirectory) {
      const linkTo = this.firstNames.get(key);
      if (linkTo === undefined) this.firstNames.set(key, path);
      return { inode, path, linkTo };
    }
    if (this.directories.has(key)) {
      const first = this.directories.get(key);
      const old = await (first ? findEntry(state, first) : findTop(state, this.top, this.follow));
      if (old?.id !== entry.id || old.subvolume !== entry.subvolume) return undefined;
      throw corrupt(`the directory '${path}' has a second name`);
    }
    this.directories.set(key, spot);
    const level: Level = { id: inode.identity, path, names: [] };
    await listMore(state, level);
    this.levels?.push(level);
    return { inode, path };
  }
}
