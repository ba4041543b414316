import { corrupt } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { decodeText, encodeText } from '../../base/text.js';
import { findGaps, holdsData } from '../../files/data/extents.js';
import { type Entry, lookup } from '../../files/directory.js';
import { listEntries, type ListedEntry } from '../../files/listing.js';
import { findInode, type Inode, loadInode } from '../../files/inode.js';
import type { InodeId } from '../../files/open-files.js';
import { type Follow, readSymlink, resolve } from '../../files/paths.js';
import type { FileState } from '../../files/state.js';
import { listXattrs, readXattr } from '../../files/xattr-items.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { RangeSet } from '../../base/range-set.js';
import { joinPath, NO_XATTRS, type TreeEntry } from './entry.js';

/** A directory that the walk is inside. */
interface Level {
  readonly id: InodeId;
  readonly path: string;
  /** The names still to visit, the next one last. */
  readonly names: ListedEntry[];
}

function entryOf(inode: Inode): Entry {
  return { subvolume: inode.subvolume, id: inode.id, type: entryTypeOf(inode.item.mode), parent: undefined, name: '' };
}

/** The inode, unless it or its subvolume has been deleted meanwhile. */
export async function findAgain(state: FileState, { root, inode }: InodeId): Promise<Inode | undefined> {
  const tree = await state.forest.find(root);
  return tree && tree.item.refs > 0 ? findInode(state.subvolumeOf(tree), inode) : undefined;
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

/**
 * Goes through a tree of a volume, each directory before what it holds, and into subvolumes. It keeps only ids, so the
 * volume may change between steps: what has gone by then is passed over.
 */
export class TreeWalk {
  private levels?: Level[];
  private readonly directories = new Set<string>();
  private readonly firstNames = new Map<string, string>();

  constructor(
    private readonly top: string,
    private readonly follow: Follow,
  ) {}

  /** The next name. `linkTo` is the path under which the same file was met first. */
  async next(state: FileState): Promise<{ inode: Inode; path: string; linkTo?: string } | undefined> {
    if (!this.levels) {
      this.levels = [];
      return this.visit(await resolve(state, this.top, this.follow), '');
    }
    for (let level; (level = this.levels.at(-1));) {
      const name = level.names.pop()?.name;
      const tree = name === undefined ? undefined : await state.forest.find(level.id.root);
      if (name === undefined || !tree?.item.refs) {
        this.levels.pop();
        continue;
      }
      const subvolume = state.subvolumeOf(tree);
      const directory = { subvolume, id: level.id.inode, type: EntryType.DIRECTORY, parent: undefined, name: '' };
      const entry = await lookup(directory, encodeText(name), name);
      if (entry) return this.visit(entry, joinPath(level.path, name));
    }
    return undefined;
  }

  private async visit(entry: Entry, path: string): Promise<{ inode: Inode; path: string; linkTo?: string }> {
    const inode = await loadInode(entry);
    const isDirectory = inode.type === Mode.DIRECTORY;
    if (inode.isPlaceholder || (!isDirectory && inode.item.nlink < 2)) return { inode, path };
    const key = `${inode.subvolume.id} ${inode.id}`;
    if (!isDirectory) {
      const linkTo = this.firstNames.get(key);
      if (linkTo === undefined) this.firstNames.set(key, path);
      return { inode, path, linkTo };
    }
    if (this.directories.has(key)) throw corrupt(`the directory '${path}' has a second name, or was moved meanwhile`);
    this.directories.add(key);
    const names = await listEntries(inode.subvolume.tree, inode.id);
    this.levels?.push({ id: inode.identity, path, names: names.reverse() });
    return { inode, path };
  }
}
