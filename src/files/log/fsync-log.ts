import { Breach, corrupt, hasCode } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { Mode } from '../../format/inode-item.js';
import { FIRST_KEY, Key } from '../../format/key.js';
import { encodeRootItem, newRootItem } from '../../format/root-item.js';
import { checksumCost } from '../../space/costs.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Editor } from '../../tree/editor.js';
import { Tree } from '../../tree/tree.js';
import type { DataChange, DataState, DataWriter } from '../data/state.js';
import { listInodeRefs } from '../inode/inode-refs.js';
import type { Inode } from '../inode/inode.js';
import { loadInode } from '../inode/storage.js';
import { type LoggedRange, logInode, MAX_LOGGED_BYTES, planRanges } from './log-inode.js';
import { LogLedger } from './log-ledger.js';

/** The inode with its name and xattrs, its extents, their checksums, and the log's root item. */
const LOG_ITEMS = 4;
const BYTES_PER_EXTENT = 512;

/** Where the tree that the superblock points to lists the log of a subvolume. */
export function logRootKey(subvolume: number): Key {
  return Key.of(ObjectId.TREE_LOG, ItemType.ROOT_ITEM, subvolume);
}

/**
 * The fsync log of the running transaction. It takes a regular file whose names are as the last commit has them, or a new one
 * in a directory that has only grown. Everything else is a hard case, and commits.
 */
export class FsyncLog {
  private ledger: LogLedger | undefined = undefined;
  private root: Tree | undefined = undefined;
  private readonly trees = new Map<number, Tree>();

  /** Frees the log's blocks with the commit that is under way. */
  retire(): void {
    this.ledger?.retire();
    this.ledger = this.root = undefined;
    this.trees.clear();
  }

  /** Makes one file durable: through the log where it can, and otherwise by a commit. */
  *sync(writer: DataWriter, inode: Inode): Task<void> {
    yield* writer.state.writeback.flushFile(writer, inode);
    if (!writer.inUserTransaction && !(yield* this.trySync(writer, inode))) yield* writer.commit();
  }

  /** Makes a file durable, if a log can. Its data has been written back. Tells whether it is durable now. */
  private *trySync(writer: DataWriter, inode: Inode): Task<boolean> {
    const { subvolume, item } = inode;
    if (subvolume.pending.has(inode.id)) throw new Breach(`inode ${inode.id} is being logged before its data`);
    const known = writer.state.logNotes.find(subvolume.id, inode.id);
    const isNew = item.generation === writer.generation;
    if (!this.canLog(writer) || inode.type !== Mode.FILE || known?.needsFullCommit || subvolume.tree.item.refs === 0)
      return false;
    if (item.transid < writer.generation || known?.logged?.sequence === item.sequence) return true;
    const isUnnamed = isNew && !known?.logged;
    if (item.nlink === 0 || (isUnnamed && !(yield* this.hasSettledParent(writer, inode)))) return false;

    const changes = writer.state.logNotes.of(subvolume.id, inode.id);
    const ranges = yield* planRanges(inode, changes, isNew, this.trees.get(subvolume.id));
    if (!ranges || !(yield* this.reserve(writer, ranges))) return false;
    return yield* writer.upkeep((change) => this.write(change, inode, isUnnamed, ranges));
  }

  /** Tells whether the file is durable now. */
  private *write(change: DataChange, inode: Inode, isUnnamed: boolean, ranges: readonly LoggedRange[]): Task<boolean> {
    const { subvolume, item } = inode;
    const root = (this.root ??= yield* this.newTree(change));
    const log = this.trees.get(subvolume.id) ?? (yield* this.newTree(change));
    this.trees.set(subvolume.id, log);
    yield* logInode(change, inode, isUnnamed, ranges, log);
    yield* new Editor(root).put(logRootKey(subvolume.id), encodeRootItem(log.item, log.store.nodeSize));
    // A block of the log may have needed a new chunk, which the last commit does not know.
    if (!this.canLog(change)) return false;
    // The same goes for other files' data that is on its way to the rows of this one.
    if (change.space.groups.data.hasParity) yield* change.unlocked(change.state.writeback.drain());
    yield* change.unlocked(this.publish(root));
    // Only a commit can show the next mount that a device has been left out.
    if (root.store.volume.hasUnrecordedDeviceLoss) return false;
    const changes = change.state.logNotes.of(subvolume.id, inode.id);
    changes.ranges = new RangeSet();
    changes.logged = { size: inode.size, sequence: item.sequence };
    return true;
  }

  private canLog({ space, running, state }: Turn<DataState>): boolean {
    // Tree blocks that are written after a log's would change the parity of its rows.
    if (space.groups.metadata.hasParity || running.store.volume.hasUnrecordedDeviceLoss) return false;
    const volumeChanged = space.chunks.changed || Object.keys(running.superblockChanges).length > 0;
    return !state.logNotes.needsCommit && !volumeChanged;
  }

  private *hasSettledParent(writer: Turn<DataState>, { subvolume, id }: Inode): Task<boolean> {
    const parent = (yield* listInodeRefs(subvolume.tree, id)).at(0)?.parent;
    if (parent === undefined) throw corrupt(`inode ${id} of subvolume ${subvolume.id} has no name`);
    if (writer.state.logNotes.find(subvolume.id, parent)?.lostEntry) return false;
    return (yield* loadInode({ subvolume, id: parent })).item.generation < writer.generation;
  }

  private *reserve(writer: DataWriter, ranges: readonly LoggedRange[]): Task<boolean> {
    const extents = ranges.flatMap((range) => range.extents);
    const bytes = extents.reduce((total, { extent }) => total + (extent.address ? extent.length : 0), 0);
    if (bytes > MAX_LOGGED_BYTES) return false;
    const metadata = (extents.length + ranges.length) * BYTES_PER_EXTENT + checksumCost(writer.space, bytes);
    const { generation } = writer;
    try {
      yield* writer.reserve(LOG_ITEMS, undefined, 0, metadata);
    } catch (error) {
      if (writer.hasFailed || !hasCode(error, 'ENOSPC')) throw error;
      return false;
    }
    // Reserving may have committed, and then the ranges are out of date.
    return writer.generation === generation && this.canLog(writer);
  }

  private *newTree({ space, forest }: DataChange): Task<Tree> {
    const id = ObjectId.TREE_LOG;
    const tree = new Tree(
      id,
      newRootItem(id, forest.superblock.root, 0),
      forest.store,
      (this.ledger ??= new LogLedger(space)),
    );
    tree.setTop(yield* tree.createBlock(0, FIRST_KEY));
    return tree;
  }

  /** Only the first superblock points to the log, so only that is written. */
  private *publish({ store, item }: Tree): Task<void> {
    const { volume } = store;
    yield* volume.requireSoleWriter();
    yield* store.writeSubtrees([item.top, ...[...this.trees.values()].map((log) => log.item.top)]);
    if (volume.hasUnrecordedDeviceLoss) return;
    yield* volume.publish(Object.assign({}, volume.superblock, { logRoot: item.top }), true);
    this.ledger?.notePublished();
  }
}
