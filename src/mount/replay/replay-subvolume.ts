import { copyOf, NO_BYTES, viewOf } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import { alignUp } from '../../base/size.js';
import { dropExtents, holdsData, insertExtent, isHole, recordHoles, storedRange } from '../../files/data/extents.js';
import { insertInline } from '../../files/data/inline.js';
import { orphanKey } from '../../files/directory/orphans.js';
import { listInodeRefs } from '../../files/inode/inode-refs.js';
import { Inode, type Subvolume } from '../../files/inode/inode.js';
import { findInode, saveInode } from '../../files/inode/storage.js';
import type { FileChange } from '../../files/state.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { ExtentKind, type FileExtent, INLINE_HEADER_SIZE, readFileExtent } from '../../format/file-extent.js';
import { INODE_ITEM_SIZE, InodeFlag, Mode, readInodeItem } from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import { dataPerChecksumByte, deleteChecksums, insertChecksums, readChecksums } from '../../space/checksum-tree.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import { forEachItem, type LogItem } from './log-reader.js';
import { NameReplay } from './replay-names.js';

/** Applies the log of one subvolume: inodes first, then names, then contents, and last the link counts. */
export class SubvolumeReplay {
  private readonly names: NameReplay;
  /** Logged while they had no name, as a temporary file is. They are not brought back. */
  private readonly nameless = new Set<number>();

  constructor(
    private readonly change: FileChange,
    private readonly subvolume: Subvolume,
    private readonly log: Tree,
  ) {
    this.names = new NameReplay(change, subvolume, log);
  }

  *run(): Task<void> {
    const { names } = this;
    yield* this.pass([ItemType.INODE_ITEM], (item) => this.applyInode(item));
    yield* this.pass([ItemType.DIR_INDEX], (item) => names.applyDirIndex(item));
    yield* this.pass([ItemType.INODE_REF, ItemType.INODE_EXTREF], (item) => names.applyRefs(item));
    yield* this.pass([ItemType.XATTR_ITEM, ItemType.EXTENT_DATA], (item) => this.applyContents(item));
    // Emptying a removed directory adds to the set, and the loop reaches those too.
    for (const id of names.touched) {
      names.touched.delete(id);
      yield* this.finishInode(id);
      yield* this.change.enforceBudgets();
    }
  }

  private pass(types: readonly number[], apply: (item: LogItem) => Task<void>): Task<void> {
    return forEachItem(this.log, types, (item) => this.visit(item, apply));
  }

  private *visit(item: LogItem, apply: (item: LogItem) => Task<void>): Task<void> {
    if (!this.nameless.has(item.key.objectId)) yield* apply(item);
    yield* this.change.enforceBudgets();
  }

  private *applyContents(item: LogItem): Task<void> {
    const inode = yield* findInode(this.subvolume, item.key.objectId);
    if (!inode) throw corrupt(`the fsync log has contents for inode ${item.key.objectId}, which does not exist`);
    if (item.key.type === ItemType.XATTR_ITEM) yield* new Editor(this.subvolume.tree).put(item.key, item.data);
    else yield* this.applyExtent(inode, item);
  }

  private *applyInode({ key, data }: LogItem): Task<void> {
    const { change, subvolume } = this;
    const id = key.objectId;
    const logged = readInodeItem(viewOf(data), 0);
    if (logged.nlink === 0) return void this.nameless.add(id);
    const stored = yield* findInode(subvolume, id);
    if (stored && stored.type !== (logged.mode & Mode.TYPE_MASK))
      throw corrupt(`the fsync log changes the type of inode ${id}`);
    // Generation 0 says only that the inode exists, and how large it is unless that is 0 too.
    const existenceOnly = logged.generation === 0;
    const item =
      existenceOnly && stored ? stored.item : { ...logged, generation: logged.generation || change.generation };
    const inode = new Inode(subvolume, id, item);
    item.nbytes = stored?.item.nbytes ?? 0;
    if (inode.type === Mode.DIRECTORY) item.size = stored?.item.size ?? 0;
    else if (existenceOnly && inode.type === Mode.FILE && logged.size > 0) item.size = logged.size;
    if (!stored) yield* new Editor(subvolume.tree).insert(inode.key, INODE_ITEM_SIZE);
    if (inode.type === Mode.FILE)
      yield* dropExtents(change, inode, alignUp(inode.size, change.state.superblock.sectorSize), Infinity);
    yield* saveInode(change, inode);
    // The log holds every xattr of an inode that it holds at all.
    const xattrs = (offset: number): Key => Key.of(id, ItemType.XATTR_ITEM, offset);
    yield* new Editor(subvolume.tree).deleteRange(xattrs(0), xattrs(LAST_OFFSET));
    if (inode.type === Mode.DIRECTORY) yield* this.names.removeUnlogged(id);
    this.names.touched.add(id);
  }

  private *applyExtent(inode: Inode, { key, data }: LogItem): Task<void> {
    const { change } = this;
    const extent = readFileExtent(viewOf(data), 0);
    const start = key.offset;
    const end = start + alignUp(Math.max(extent.length, 1), change.state.superblock.sectorSize);
    yield* dropExtents(change, inode, start, end, !isHole(extent));
    if (extent.kind === ExtentKind.INLINE) {
      const { compression, ramBytes: length } = extent;
      yield* insertInline(change, inode, { bytes: copyOf(data, INLINE_HEADER_SIZE), compression, length });
    } else if (!isHole(extent)) {
      yield* insertExtent(change, inode, start, extent);
      if (holdsData(extent) && !inode.has(InodeFlag.NODATASUM)) yield* this.copyChecksums(extent);
    }
    yield* saveInode(change, inode);
    this.names.touched.add(inode.id);
  }

  /** Linux logs checksums only for new data, so there may be none or gaps. */
  private *copyChecksums(extent: FileExtent): Task<void> {
    const { start, end } = storedRange(extent);
    const editor = new Editor(this.change.space.trees.checksum);
    const ratio = dataPerChecksumByte(editor);
    const sums = new Uint8Array((end - start) / ratio);
    const missing = new RangeSet();
    for (const gap of (yield* readChecksums(new Cursor(this.log), start, end, sums)) ?? [])
      missing.add(gap.start, gap.end);
    for (const range of missing.gaps(start, end)) {
      yield* deleteChecksums(editor, range.start, range.end);
      yield* insertChecksums(
        editor,
        range.start,
        sums.subarray((range.start - start) / ratio, (range.end - start) / ratio),
      );
    }
  }

  private *finishInode(id: number): Task<void> {
    const { change, subvolume } = this;
    if (id === ObjectId.FIRST_FREE) return;
    const nlink = (yield* listInodeRefs(subvolume.tree, id)).length;
    if (nlink === 0) {
      yield* this.names.empty(id);
      yield* new Editor(subvolume.tree).put(orphanKey(id), NO_BYTES);
    }
    const inode = yield* findInode(subvolume, id);
    if (!inode) return;
    inode.item.nlink = nlink;
    if (inode.type === Mode.FILE)
      yield* recordHoles(change, inode, 0, alignUp(inode.size, change.state.superblock.sectorSize));
    yield* saveInode(change, inode);
  }
}
