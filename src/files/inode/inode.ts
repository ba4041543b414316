import { BoundedMap } from '../../base/bounded-map.js';
import { overflow } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { InodeFlag, type InodeItem, Mode } from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import type { Superblock } from '../../format/superblock.js';
import { type RangeClaim, RangeLock } from '../../task/range-lock.js';
import { ready, type Task } from '../../task/task.js';
import type { Change, Handle } from '../../transaction/access.js';
import type { Forest } from '../../transaction/forest.js';
import type { Tree } from '../../tree/tree.js';
import type { Caller, Scope } from '../memory/caller.js';
import type { DecodedExtents } from '../memory/decoded-extents.js';
import type { LogNotes } from '../memory/log-notes.js';
import type { InodeId } from '../memory/open-files.js';
import type { PendingFile } from '../memory/pending-file.js';
import type { FileServices } from '../memory/services.js';
import { nextDirectoryIndex } from './numbers.js';

const REMEMBERED_DIRECTORIES = 4096;

/** What the inodes of one forest share: of the live one, or of a commit. */
export interface InodeState {
  readonly forest: Forest;
  /** The volume's fixed sizes and features. */
  readonly superblock: Superblock;
  readonly services: FileServices;
  readonly subvolumes: LoadedSubvolumes;
  readonly logNotes: LogNotes;
  readonly decoded: DecodedExtents;
  /** Who makes the call. Take it from the call's own state: that of a `Subvolume` is always the volume's. */
  readonly caller: Caller;
  /** What the call is confined to, if it came through a view. */
  readonly scope: Scope | undefined;
  /** Whether a watcher in `scope` may learn of what happens at `place`, or in the directories `below` it. */
  reveals(scope: Scope, place: InodeId, below: readonly InodeId[]): Task<boolean>;
}

/** A call that may change inodes, before or between its changes. */
export type InodeWriter = Handle<InodeState>;

/** A change to inodes that is under way. */
export type InodeChange = Change<InodeState>;

/** The subvolumes of one forest that have been used. */
export class LoadedSubvolumes {
  /** The id for the next new subvolume, once it is known. */
  nextId: number | undefined = undefined;
  /** Rises whenever a directory is moved or removed, so that a remembered path may lead elsewhere. */
  directoryChanges = 0;
  /** Rises whenever the mode, owner or an xattr of a directory changes, so that a remembered path may be barred. */
  rightsChanges = 0;
  /** The inodes that were found to lie in a view since a name was last removed. */
  foundInView: WeakMap<InodeId, Scope> | undefined = undefined;
  private readonly byId = new Map<number, Subvolume>();

  constructor(private readonly state: InodeState) {}

  /** A subvolume that must exist. */
  *get(id: number): Task<Subvolume> {
    return this.byId.get(id) ?? this.of(yield* this.state.forest.tree(id));
  }

  of(tree: Tree): Subvolume {
    let subvolume = this.byId.get(tree.id);
    if (!subvolume) this.byId.set(tree.id, (subvolume = new Subvolume(this.state, tree)));
    return subvolume;
  }

  /** Forgets a subvolume whose tree has been dropped. */
  forget(id: number): void {
    this.byId.delete(id);
  }
}

/** A tree of files, with what is kept in memory about them. */
export class Subvolume {
  readonly id: number;
  /** The files with data that is not yet in the tree. */
  readonly pending = new Map<number, PendingFile<Inode>>();
  /** The number for the next new inode, once it is known. Numbers are not used twice while it is remembered. */
  nextInode: number | undefined = undefined;
  /** True for the directories that are known to have no default ACL. */
  readonly lacksDefaultAcl = new BoundedMap<number, boolean>(REMEMBERED_DIRECTORIES);
  private readonly locks = new Map<number, RangeLock>();
  private readonly nextIndexes = new BoundedMap<number, number>(REMEMBERED_DIRECTORIES);

  constructor(
    readonly state: InodeState,
    readonly tree: Tree,
  ) {
    this.id = tree.id;
  }

  /** The index for a directory's next entry. It is taken once `noteIndex` is called. */
  nextIndex(directory: number): Task<number> {
    const known = this.nextIndexes.get(directory);
    return known === undefined ? nextDirectoryIndex(this.tree, directory) : ready(known);
  }

  noteIndex(directory: number, index: number): void {
    if (index >= (this.nextIndexes.get(directory) ?? 0)) this.nextIndexes.set(directory, index + 1);
  }

  /** Whether anyone holds or awaits a range of this file. */
  isLocked(inode: number): boolean {
    return this.locks.size > 0 && this.locks.has(inode);
  }

  /** Whether a writer holds or awaits a range of this file. */
  isBeingWritten(inode: number): boolean {
    return this.locks.get(inode)?.wantedExclusively ?? false;
  }

  /** Claims a byte range of a file. Wait for the claim's `waiting` without the tree lock, and always unlock it. */
  lockRange(inode: number, start: number, end: number, exclusive: boolean): RangeClaim {
    let lock = this.locks.get(inode);
    if (!lock) this.locks.set(inode, (lock = new RangeLock()));
    return lock.claim(start, end, exclusive);
  }

  unlockRange(inode: number, claim: RangeClaim): void {
    const lock = this.locks.get(inode);
    lock?.release(claim);
    if (lock?.idle) this.locks.delete(inode);
  }
}

/**
 * A file's attributes, decoded for one call. Each change is saved to the tree at once, so there is no cache to keep
 * right. The one exception is a file with pending data: writeback changes it too, so all calls share its object.
 */
export class Inode {
  constructor(
    readonly subvolume: Subvolume,
    readonly id: number,
    readonly item: InodeItem,
  ) {}

  get key(): Key {
    return inodeKey(this.id);
  }

  get identity(): InodeId {
    return { root: this.subvolume.id, inode: this.id };
  }

  /** The type bits of the mode. */
  get type(): number {
    return this.item.mode & Mode.TYPE_MASK;
  }

  /** The size, which must be one that a `number` holds. */
  get size(): number {
    if (this.item.exactSize !== undefined) throw overflow(this.item.exactSize);
    return this.item.size;
  }

  /** Whether it is the empty directory that stands, inside a snapshot, for a nested subvolume. It has no item. */
  get isPlaceholder(): boolean {
    return this.id === ObjectId.EMPTY_SUBVOL_DIR;
  }

  has(flags: number): boolean {
    return (this.item.flags & flags) !== 0;
  }

  is(other: Inode): boolean {
    return this.id === other.id && this.subvolume === other.subvolume;
  }

  /** Refuses a change inside a read-only subvolume, or to an inode with one of the given flags. */
  requireChangeable(forbiddenFlags: number = InodeFlag.IMMUTABLE | InodeFlag.APPEND): void {
    if (this.isPlaceholder)
      throw new BtrfsError('EPERM', 'the directory only stands for a subvolume outside the snapshot');
    if (this.has(forbiddenFlags & InodeFlag.IMMUTABLE)) throw new BtrfsError('EPERM', 'the file is immutable');
    if (this.subvolume.tree.item.readOnly) throw new BtrfsError('EROFS', 'the subvolume is read-only');
    if (this.has(forbiddenFlags)) throw new BtrfsError('EPERM', 'the file is append-only');
  }

  /** Refuses anything but a regular file. */
  requireFile(): void {
    if (this.type === Mode.DIRECTORY) throw new BtrfsError('EISDIR');
    if (this.type !== Mode.FILE) throw new BtrfsError('EINVAL', 'not a regular file');
  }
}

export function inodeKey(id: number): Key {
  return Key.of(id, ItemType.INODE_ITEM, 0);
}

/** Refuses to take a name away where flags or a read-only subvolume forbid it. */
export function requireRemovable(directory: Inode, inode: Inode): void {
  directory.requireChangeable();
  if (inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) inode.requireChangeable();
}
