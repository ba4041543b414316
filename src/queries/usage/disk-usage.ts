import { getI64, getU64 } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { type Entry, findRootRef } from '../../files/directory/entries.js';
import { inodeKey } from '../../files/inode/inode.js';
import type { FileState } from '../../files/state.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { DirField, EntryType } from '../../format/dir-item.js';
import { ExtentKind, FileExtentField, INLINE_HEADER_SIZE } from '../../format/file-extent.js';
import { InodeField } from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import type { ViewJob } from '../../procedures/view-job.js';
import { Sharing } from '../../space/backrefs/sharing.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor, scan } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { RangeUnion } from './range-union.js';

/** What the files at a path use. A file with several names counts once. @public */
export interface DiskUsage {
  /** The regular files. */
  files: number;
  /** The bytes of the files that lie in extents, before compression. Holes and inline data do not count. */
  total: number;
  /** The part of `total` that is not shared. */
  exclusive: number;
  /** The shared bytes, each counted once however many of these files have it: btrfs-progs' "set shared". */
  shared: number;
  /** The size before compression of every extent that the files use any part of, each once, and of inline data. */
  uncompressed: number;
  /** What the same extents take in the volume, after compression. */
  compressed: number;
}

/** Files are taken in the order of their numbers, this many at a time, so that their leaves are read in order. */
const FILES_AT_ONCE = 1 << 16;

/** Sums up the extents of files. */
class UsageCounter {
  readonly usage: DiskUsage = { files: 0, total: 0, exclusive: 0, shared: 0, uncompressed: 0, compressed: 0 };
  private readonly sharedRanges = new RangeUnion();
  private readonly plainExtents = new RangeUnion();
  private readonly compressedExtents = new RangeSet();

  constructor(
    private readonly state: FileState,
    private readonly job: ViewJob,
  ) {}

  finish(): DiskUsage {
    const { usage } = this;
    const plain = this.plainExtents.size;
    const stored = { uncompressed: usage.uncompressed + plain, compressed: usage.compressed + plain };
    return { ...usage, ...stored, shared: this.sharedRanges.size };
  }

  /** Adds files that come in any order, and reports the progress. */
  *addBatch(tree: Tree, inodes: readonly number[], linked: Set<number>): Task<void> {
    if (inodes.length > 0) yield* this.addFiles(tree, new Float64Array(inodes).sort(), linked);
    yield* this.job.report(this.usage.files, this.usage.files);
  }

  /** `linked` holds the files with several names that have been counted. */
  *addFiles(tree: Tree, inodes: Float64Array, linked: Set<number>): Task<void> {
    const { backrefs } = this.state;
    const sharing = new Sharing(backrefs, tree, yield* backrefs.extentTree(), this.addShared);
    const cursor = new Cursor(tree).readAhead('always-forward', inodeKey(inodes[inodes.length - 1] + 1));
    let leaf: TreeBlock | undefined;
    let shared = false;
    for (let index = 0; index < inodes.length; index++) {
      const inode = inodes[index];
      // The walk through one file's items ends on the first of the next inode, which is often the one that is wanted.
      const found = (index > 0 && cursor.isOn(inode, ItemType.INODE_ITEM)) || (yield* cursor.seek(inodeKey(inode)));
      if (!found) throw corrupt(`inode ${inode} of subvolume ${tree.id} has no item`);
      if (cursor.leaf.view.getUint32(cursor.dataAt + InodeField.NLINK, true) > 1) {
        if (linked.has(inode)) continue;
        linked.add(inode);
      }
      this.usage.files++;
      while ((cursor.step() || (yield* cursor.nextLeaf())) && cursor.objectId === inode) {
        if (cursor.type !== ItemType.EXTENT_DATA) continue;
        if (cursor.leaf !== leaf) {
          if (sharing.full) yield* sharing.answer();
          leaf = cursor.leaf;
          yield* this.job.pause();
          shared = yield* sharing.leafIsShared(cursor);
        }
        this.addItem(leaf, cursor.slot, shared ? undefined : sharing);
      }
    }
    yield* sharing.answer();
  }

  /** Without `sharing`, the item is known to be shared. */
  private addItem(leaf: TreeBlock, slot: number, sharing: Sharing<Range> | undefined): void {
    const { usage, compressedExtents } = this;
    const { view, bytes } = leaf;
    const at = leaf.dataAt(slot);
    const ramBytes = getI64(view, at + FileExtentField.RAM_BYTES);
    if (bytes[at + FileExtentField.KIND] === ExtentKind.INLINE) {
      usage.uncompressed += ramBytes;
      usage.compressed += leaf.dataSize(slot) - INLINE_HEADER_SIZE;
      return;
    }
    const address = getU64(view, at + FileExtentField.ADDRESS);
    if (address === 0) return;
    const diskBytes = getU64(view, at + FileExtentField.DISK_BYTES);
    const compressed = bytes[at + FileExtentField.COMPRESSION] !== 0;
    if (!compressed) this.plainExtents.add(address, address + diskBytes);
    else if (!compressedExtents.overlaps(address, address + 1)) {
      compressedExtents.add(address, address + diskBytes);
      usage.uncompressed += ramBytes;
      usage.compressed += diskBytes;
    }
    const length = getU64(view, at + FileExtentField.LENGTH);
    usage.total += length;
    usage.exclusive += length;
    // These are fiemap's ranges, which btrfs-progs unites, though those of compressed extents can overlap.
    const start = compressed ? address : address + getI64(view, at + FileExtentField.OFFSET);
    const range = { start, end: start + length };
    if (sharing) sharing.ask(leaf, at, address, range);
    else this.addShared(range);
  }

  private readonly addShared = ({ start, end }: Range): void => {
    this.usage.exclusive -= end - start;
    this.sharedRanges.add(start, end);
  };
}

/** Counts the files below a directory within its subvolume. Gives the subvolumes that it met. */
function* addDirectory(counter: UsageCounter, state: FileState, tree: Tree, top: number, job: ViewJob): Task<number[]> {
  const directories = new Set([top]);
  const linked = new Set<number>();
  const subvolumes: number[] = [];
  const files: number[] = [];
  const addFiles = (): Task<void> => counter.addBatch(tree, files.splice(0), linked);
  for (const directory of directories) {
    const mounted: number[] = [];
    const last = Key.of(directory, ItemType.DIR_INDEX, LAST_OFFSET);
    yield* scan(tree, Key.of(directory, ItemType.DIR_INDEX, 0), last, (leaf, slot) => {
      const at = leaf.dataAt(slot);
      const id = getU64(leaf.view, at);
      const type = leaf.bytes[at + DirField.TYPE];
      if (leaf.bytes[at + DirField.LOCATION + 8] === ItemType.ROOT_ITEM) mounted.push(id);
      else if (type === EntryType.FILE) files.push(id);
      else if (type === EntryType.DIRECTORY) directories.add(id);
    });
    for (const id of mounted) {
      if ((yield* findRootRef(state.forest.root, tree.id, id))?.directory === directory) subvolumes.push(id);
    }
    yield* files.length >= FILES_AT_ONCE ? addFiles() : job.pause();
  }
  yield* addFiles();
  return subvolumes;
}

/** What a file uses, or all the files below a directory, those in nested subvolumes included. */
export function* measureUsage(state: FileState, { subvolume, id, type }: Entry, job: ViewJob): Task<DiskUsage> {
  const { tree } = subvolume;
  const counter = new UsageCounter(state, job);
  if (type === EntryType.FILE) yield* counter.addFiles(tree, Float64Array.of(id), new Set());
  if (type !== EntryType.DIRECTORY)
    return { ...counter.finish(), shared: counter.usage.total - counter.usage.exclusive };
  const nested = new Set(yield* addDirectory(counter, state, tree, id, job));
  for (const root of nested) {
    const below = yield* addDirectory(counter, state, yield* state.forest.tree(root), ObjectId.FIRST_FREE, job);
    for (const next of below) nested.add(next);
  }
  return counter.finish();
}
