import { overflow } from '../../base/bytes.js';
import { BtrfsError, corrupt } from '../../base/errors.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import {
  InodeFlag,
  type InodeItem,
  Mode,
  newInodeItem,
  readInodeItem,
  writeInodeItem,
} from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { FileState, Writer } from '../state.js';
import type { InodeId } from './open-files.js';
import type { Subvolume } from './subvolume.js';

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

/** The inode with this number, if there is one. */
export function* findInode(subvolume: Subvolume, id: number): Task<Inode | undefined> {
  const pending = subvolume.pending.get(id);
  if (pending) return pending.inode;
  if (id === ObjectId.EMPTY_SUBVOL_DIR) {
    return new Inode(subvolume, id, newInodeItem(Mode.DIRECTORY | 0o755, 0, subvolume.tree.item.otime));
  }
  const cursor = new Cursor(subvolume.tree);
  const found = yield* cursor.seek(inodeKey(id));
  return found ? new Inode(subvolume, id, readInodeItem(cursor.leaf.view, cursor.dataAt)) : undefined;
}

/** An inode that something points to, such as a directory entry. */
export function* loadInode({ subvolume, id }: { subvolume: Subvolume; id: number }): Task<Inode> {
  const inode = yield* findInode(subvolume, id);

  if (!inode) throw corrupt(`inode ${id} of subvolume ${subvolume.id} has no item`);
  return inode;
}

/** The inode of an open file, made in `generation`. It is gone only if the transaction that made it was aborted. */
export function* loadOpenInode(state: FileState, { root, inode }: InodeId, generation?: number): Task<Inode> {
  const tree = yield* state.forest.find(root);
  const found = tree && (yield* findInode(state.subvolumeOf(tree), inode));
  if (found && (generation ?? found.item.generation) === found.item.generation) return found;
  throw new BtrfsError('EBADF', 'the file was lost when the volume went back to its last commit');
}

/** Writes an inode's attributes to its tree. */
export function* saveInode(writer: Writer, inode: Inode): Task<void> {
  const editor = new Editor(inode.subvolume.tree);
  yield* editor.edit(inode.key);
  return storeInode(writer, inode, editor);
}

/** Encodes an inode into the item that the editor is on. */
export function storeInode(writer: Writer, { item, subvolume }: Inode, editor: Editor): void {
  item.transid = writer.generation;
  item.sequence = (item.sequence + 1) | 0;
  writeInodeItem(editor.dirtyLeaf.view, editor.dataAt, item);
  subvolume.tree.item.ctransid = writer.generation;
  subvolume.tree.item.ctime = writer.now;
  writer.space.ledger.touch(subvolume.tree);
}

/** Saves an inode whose names or entries have changed. Watchers learn of that from the directory. */
export function saveRelinked(writer: Writer, inode: Inode): Task<void> {
  inode.item.ctime = writer.now;
  return saveInode(writer, inode);
}

/** Saves an inode whose attributes have changed. */
export function saveChanged(writer: Writer, inode: Inode): Task<void> {
  return writer.state.services.watchers.active ? saveAndNotify(writer, inode) : saveRelinked(writer, inode);
}

function* saveAndNotify(writer: Writer, inode: Inode): Task<void> {
  yield* saveRelinked(writer, inode);
  yield* writer.state.services.watchers.noteChange(inode);
}

/** Saves an inode whose contents have changed. */
export function saveModified(writer: Writer, inode: Inode): Task<void> {
  inode.item.mtime = writer.now;
  return inode.type === Mode.DIRECTORY ? saveRelinked(writer, inode) : saveChanged(writer, inode);
}

/** The inode, unless it or its subvolume has been deleted meanwhile. */
export function* findAgain(state: FileState, { root, inode }: InodeId): Task<Inode | undefined> {
  const tree = yield* state.forest.find(root);
  return tree && tree.item.refs > 0 ? yield* findInode(state.subvolumeOf(tree), inode) : undefined;
}

/** Refuses to take a name away where flags or a read-only subvolume forbid it. */
export function requireRemovable(directory: Inode, inode: Inode): void {
  directory.requireChangeable();
  if (inode.has(InodeFlag.IMMUTABLE | InodeFlag.APPEND)) inode.requireChangeable();
}
