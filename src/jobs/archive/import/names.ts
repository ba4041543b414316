import type { Timestamp } from '../../../base/environment.js';
import { BtrfsError, hasCode } from '../../../base/errors.js';
import { encodeText } from '../../../base/text.js';
import { measureSharing, shareExtents } from '../../../files/data/reflink.js';
import { CREATE_ITEMS, createInode, prepareInode } from '../../../files/directory/create.js';
import { type Entry, isSubvolumeTop } from '../../../files/directory/entries.js';
import { createSymlink } from '../../../files/directory/symlinks.js';
import type { Inode } from '../../../files/inode/inode.js';
import { findAgain, loadInode } from '../../../files/inode/storage.js';
import { setXattr } from '../../../files/inode/xattrs.js';
import type { InodeId } from '../../../files/memory/open-files.js';
import { makeLink, removeDirectory, unlink } from '../../../files/path/operations.js';
import { isSlot, resolve, resolveInode } from '../../../files/path/resolve.js';
import { type Place, topOf } from '../../../files/path/walk.js';
import type { FileState, Writer } from '../../../files/state.js';
import { createSubvolumeAt } from '../../../files/subvolume/create.js';
import { EntryType } from '../../../format/dir-item.js';
import { InodeFlag, Mode } from '../../../format/inode-item.js';
import type { Task } from '../../../task/task.js';
import { modeWithoutXattr } from '../dropped-acls.js';
import { joinPath, type Omit, type TreeEntry } from '../entry.js';
import { describeInode } from '../walk.js';
import type { ImportAllocator } from './allocator.js';
import type { ContentWriter } from './contents.js';
import type { NamedAcls } from './named-acls.js';

/** Enough for any one step: removing a name, or making a subvolume or an inode with its inline data. */
const STEP_ITEMS = 2 * CREATE_ITEMS + 2;
const IMPLIED_MODE = Mode.DIRECTORY | 0o755;

/** What decides the names and attributes of an import. */
export interface Naming {
  /** The absolute path that the tree's top goes to. */
  readonly to: string;
  readonly owner: { readonly uid: number; readonly gid: number } | undefined;
  /** In seconds. Later times are lowered to it. */
  readonly latest: number | undefined;
  /** By absolute path, the directories that are to be subvolumes. */
  readonly subvolumes: ReadonlyMap<string, { readonly readOnly: boolean; readonly isDefault: boolean }>;
  readonly omit: Omit;
}

/** Makes the inodes and names of entries. As in tar, an entry replaces what is in its way, and directories merge. */
export class NameWriter {
  /** Every new name changes the time of its directory, so these are set last. */
  private readonly directories: { id: InodeId; mtime: Timestamp }[] = [];
  /** The path of the copy that stands for a file in another subvolume, by both subvolumes and the inode. */
  private readonly copies = new Map<string, { path: string; inode: number }>();

  constructor(
    private readonly naming: Naming,
    private readonly room: ImportAllocator,
    private readonly contents: ContentWriter,
    private readonly acls: NamedAcls,
  ) {}

  /** Gives the inode of a new regular file, which the caller fills and saves. */
  *add(writer: Writer, entry: TreeEntry): Task<Inode | undefined> {
    const path = joinPath(this.naming.to, entry.path);
    const type = entry.mode & Mode.TYPE_MASK;
    let place = yield* this.locateMakingParents(writer, path);
    if (entry.linkTo !== undefined) return void (yield* this.link(writer, place, path, entry, entry.linkTo));
    if (type === Mode.DIRECTORY && place.entry?.type === EntryType.DIRECTORY) {
      return void (yield* this.describe(writer, yield* loadInode(place.entry), entry));
    }
    if (place.entry) {
      // Where /lib leads to /usr/lib, replacing it with a directory would break the system.
      if (type === Mode.DIRECTORY && (yield* leadsToDirectory(writer, path))) return undefined;
      place = yield* this.remove(writer, place.entry, path);
    }
    const inode = yield* this.create(writer, place, path, entry);
    yield* this.describe(writer, inode, entry);
    return type === Mode.FILE ? inode : undefined;
  }

  *finish(writer: Writer): Task<void> {
    for (const { id, mtime } of this.directories) {
      const inode = yield* findAgain(writer.state, id);
      if (!inode) continue;
      inode.item.mtime = mtime;
      yield* this.room.save(writer, inode);
    }
  }

  private *locateMakingParents(writer: Writer, path: string): Task<Place> {
    try {
      return yield* writer.state.paths.locate(path, 'never');
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
    const parent = path.slice(0, path.lastIndexOf('/'));
    const place = yield* this.locateMakingParents(writer, parent);
    if (place.entry) throw new BtrfsError('ENOENT', `'${parent}' is a symbolic link that leads nowhere`);
    const inode = yield* this.create(writer, place, parent, { mode: IMPLIED_MODE, rdev: 0 });
    Object.assign(inode.item, this.naming.owner);
    yield* this.room.save(writer, inode);
    return yield* writer.state.paths.locate(path, 'never');
  }

  private *remove(writer: Writer, old: Entry, path: string): Task<Place> {
    const { item } = yield* loadInode(old);
    if (item.generation === writer.generation && item.nbytes > 0) yield* this.contents.forget();
    yield* this.room.reserve(writer, STEP_ITEMS);
    if (old.type !== EntryType.DIRECTORY) yield* unlink(writer, path);
    else if (item.size === 0 && !isSubvolumeTop(old)) yield* removeDirectory(writer, path);
    else throw new BtrfsError('EISDIR', 'a directory that is not empty, or a subvolume, is in the way');
    return yield* writer.state.paths.locate(path, 'never');
  }

  private *create(
    writer: Writer,
    place: Place,
    path: string,
    { mode, rdev, target }: Pick<TreeEntry, 'mode' | 'rdev' | 'target'>,
  ): Task<Inode> {
    const isDirectory = (mode & Mode.TYPE_MASK) === Mode.DIRECTORY;
    if (!isSlot(place)) throw new BtrfsError('EEXIST');
    yield* this.room.reserve(writer, STEP_ITEMS, place.directory.subvolume.id);
    if (target !== undefined) return yield* createSymlink(writer, place, encodeText(target));
    if (isDirectory && this.naming.subvolumes.has(path)) {
      return yield* loadInode(topOf(yield* createSubvolumeAt(writer, place)));
    }
    const name = yield* prepareInode(place);
    return yield* writer.change((change) => createInode(change, name, mode, rdev));
  }

  /** Sets the attributes, and saves all but a regular file. */
  private *describe(writer: Writer, inode: Inode, entry: TreeEntry): Task<void> {
    const { owner, latest, omit } = this.naming;
    const { item } = inode;
    let { mode } = entry;
    inode.requireChangeable();
    for (const name of entry.xattrs.size > 0 ? [...entry.xattrs.keys()].sort() : []) {
      yield* this.room.reserve(writer, STEP_ITEMS);
      const value = entry.xattrs.get(name) as Uint8Array;
      try {
        yield* setXattr(writer, inode, name, value);
      } catch (error) {
        if (!hasCode(error, 'ENOTSUP') && !hasCode(error, 'EPERM')) throw error;
        omit(entry.path, `the xattr '${name}' was left out, as Linux does not allow it here`);
        mode = modeWithoutXattr(mode, name, value);
      }
    }
    this.acls.note(writer, inode, entry);
    if (inode.type !== Mode.SYMLINK) item.mode = mode;
    item.uid = (owner ?? entry).uid;
    item.gid = (owner ?? entry).gid;
    item.mtime =
      latest !== undefined && entry.mtime.seconds >= latest ? { seconds: latest, nanoseconds: 0 } : entry.mtime;
    // Reading a file changes its access time, which the next build would see.
    item.atime = latest === undefined ? entry.atime : item.mtime;
    if (inode.type === Mode.FILE) return;
    if (inode.type === Mode.DIRECTORY) this.directories.push({ id: inode.identity, mtime: item.mtime });
    yield* this.room.save(writer, inode);
  }

  private *link(writer: Writer, place: Place, path: string, entry: TreeEntry, linkTo: string): Task<void> {
    const { state } = writer;
    let sourcePath = joinPath(this.naming.to, linkTo);
    let source = yield* findIfPresent(state, sourcePath);
    if (!source) throw new BtrfsError('ENOENT', `it is a hard link to '${linkTo}', which does not exist`);
    if (source.type === Mode.DIRECTORY) throw new BtrfsError('EPERM', 'a directory cannot have a hard link');
    const { subvolume } = place.directory;
    const key = `${subvolume.id} ${source.subvolume.id} ${source.id}`;
    const copy = this.copies.get(key);
    const copied = copy && (yield* findIfPresent(state, copy.path));
    if (copy && copied?.id === copy.inode) [sourcePath, source] = [copy.path, copied];
    if (place.entry?.id === source.id && place.entry.subvolume === source.subvolume) return;
    if (place.entry) place = yield* this.remove(writer, place.entry, path);
    if (source.subvolume === subvolume) {
      yield* this.room.reserve(writer, STEP_ITEMS);
      return yield* makeLink(writer, sourcePath, path);
    }
    this.copies.set(key, { path, inode: yield* this.copy(writer, source, place, path, entry.path) });
  }

  /** A hard link cannot cross subvolumes, so the second gets a copy that shares the data. Gives its number. */
  private *copy(writer: Writer, source: Inode, place: Place, path: string, entryPath: string): Task<number> {
    const entry = { ...(yield* describeInode(source, entryPath)), namedAcls: this.acls.of(source) };
    const inode = yield* this.create(writer, place, path, entry);
    const unsummed = InodeFlag.NODATACOW | InodeFlag.NODATASUM;
    inode.item.flags = (inode.item.flags & ~unsummed) | (source.item.flags & unsummed);
    yield* this.describe(writer, inode, entry);
    if (inode.type !== Mode.FILE) return inode.id;
    const cost = yield* measureSharing(writer, source, 0, entry.size);
    yield* this.room.reserve(writer, cost.items + STEP_ITEMS, inode.subvolume.id, cost.bytes);
    const range = { sourceOffset: 0, targetOffset: 0, length: entry.size };
    yield* writer.change((change) => shareExtents(change, source, inode, range, cost));
    yield* this.room.save(writer, inode);
    yield* writer.state.writeback.flushFile(writer, inode);
    return inode.id;
  }
}

function* leadsToDirectory({ state }: Writer, path: string): Task<boolean> {
  try {
    return (yield* resolve(state, path)).type === EntryType.DIRECTORY;
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP'].some((code) => hasCode(error, code))) return false;
    throw error;
  }
}

function* findIfPresent(state: FileState, path: string): Task<Inode | undefined> {
  try {
    return yield* resolveInode(state, path, 'never');
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
