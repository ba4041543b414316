// Reads inodes from their trees, and writes them back.
import { BtrfsError, corrupt } from '../../base/errors.js';
import { ObjectId } from '../../format/constants.js';
import { hasSameRights, Mode, newInodeItem, readInodeItem, writeInodeItem } from '../../format/inode-item.js';
import { ready, type Task } from '../../task/task.js';
import { withItem } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { InodeId } from '../memory/open-files.js';
import { Inode, type InodeChange, inodeKey, type InodeState, type Subvolume } from './inode.js';
import { notifyOfChange } from './notify.js';
import { dropPrivilegesOnWrite } from './privileges.js';

/** The inode with this number, if there is one. */
export function findInode(subvolume: Subvolume, id: number): Task<Inode | undefined> {
  return readInode(subvolume, id, false);
}

/** An inode that something points to, such as a directory entry. */
export function loadInode({ subvolume, id }: { subvolume: Subvolume; id: number }): Task<Inode> {
  return readInode(subvolume, id, true) as Task<Inode>;
}

function readInode(subvolume: Subvolume, id: number, mustExist: boolean): Task<Inode | undefined> {
  const pending = subvolume.pending.get(id);
  if (pending) return ready(pending.inode);
  if (id === ObjectId.EMPTY_SUBVOL_DIR) {
    return ready(new Inode(subvolume, id, newInodeItem(Mode.DIRECTORY | 0o755, 0, subvolume.tree.item.otime)));
  }
  return withItem(subvolume.tree, inodeKey(id), (cursor) => {
    if (!cursor && mustExist) throw corrupt(`inode ${id} of subvolume ${subvolume.id} has no item`);
    return ready(cursor && new Inode(subvolume, id, readInodeItem(cursor.leaf.view, cursor.dataAt)));
  });
}

/** The inode of an open file, made in `generation`. It is gone only if the transaction that made it was aborted. */
export function* loadOpenInode(state: InodeState, { root, inode }: InodeId, generation?: number): Task<Inode> {
  const tree = yield* state.forest.find(root);
  const found = tree && (yield* findInode(state.subvolumes.of(tree), inode));
  if (found && (generation ?? found.item.generation) === found.item.generation) return found;
  throw new BtrfsError('EBADF', 'the file was lost when the volume went back to its last commit');
}

/** Writes an inode's attributes to its tree. */
export function* saveInode(change: InodeChange, inode: Inode): Task<void> {
  const editor = new Editor(inode.subvolume.tree);
  yield* editor.edit(inode.key);
  if (inode.type === Mode.DIRECTORY && !hasSameRights(editor.leaf.view, editor.dataAt, inode.item)) {
    change.state.subvolumes.rightsChanges++;
  }
  return storeInode(change, inode, editor);
}

/** Encodes an inode into the item that the editor is on. */
export function storeInode(change: InodeChange, { item, subvolume }: Inode, editor: Editor): void {
  item.transid = change.generation;
  item.sequence = (item.sequence + 1) | 0;
  writeInodeItem(editor.dirtyLeaf.view, editor.dataAt, item);
  subvolume.tree.item.ctransid = change.generation;
  subvolume.tree.item.ctime = change.now;
  change.space.ledger.touch(subvolume.tree);
}

/** Saves an inode whose names or entries have changed. Watchers learn of that from the directory. */
export function saveRelinked(change: InodeChange, inode: Inode): Task<void> {
  inode.item.ctime = change.now;
  return saveInode(change, inode);
}

/** Saves an inode whose attributes have changed. */
export function saveChanged(change: InodeChange, inode: Inode): Task<void> {
  return change.state.services.watchers.active ? saveAndNotify(change, inode) : saveRelinked(change, inode);
}

function* saveAndNotify(change: InodeChange, inode: Inode): Task<void> {
  yield* saveRelinked(change, inode);
  yield* notifyOfChange(inode);
}

/** Saves an inode whose contents have changed. */
export function saveModified(change: InodeChange, inode: Inode): Task<void> {
  inode.item.mtime = change.now;
  return inode.type === Mode.DIRECTORY ? saveRelinked(change, inode) : saveWritten(change, inode);
}

/** Saves a file whose data or space has changed. If the caller has a uid, that costs the file its privileges. */
export function saveWritten(change: InodeChange, inode: Inode): Task<void> {
  return change.state.caller.uid === undefined ? saveChanged(change, inode) : saveUnprivileged(change, inode);
}

function* saveUnprivileged(change: InodeChange, inode: Inode): Task<void> {
  yield* dropPrivilegesOnWrite(change.state.caller, inode);
  yield* saveChanged(change, inode);
}

/** The inode, unless it or its subvolume has been deleted meanwhile. */
export function* findAgain(state: InodeState, { root, inode }: InodeId): Task<Inode | undefined> {
  const tree = yield* state.forest.find(root);
  return tree && tree.item.refs > 0 ? yield* findInode(state.subvolumes.of(tree), inode) : undefined;
}
