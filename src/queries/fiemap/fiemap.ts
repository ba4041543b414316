import { getI64, getU64 } from '../../base/bytes.js';
import type { RangeList } from '../../base/range-list.js';
import { alignDown, alignUp } from '../../base/size.js';
import { fileExtentKey } from '../../files/data/extents.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Segment } from '../../files/memory/pending-file.js';
import { ItemType } from '../../format/constants.js';
import { ExtentKind, FileExtentField } from '../../format/file-extent.js';
import { Sharing } from '../../space/backrefs/sharing.js';
import type { BackrefSource } from '../../space/backrefs/source.js';
import { dataAddressAt } from '../../space/data-address.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor, seekCovering } from '../../tree/cursor.js';
import { type Extent, FiemapFlag } from './fiemap-extent.js';

/** Small enough for the results to die young, which makes them nearly free to collect. */
const BATCH_EXTENTS = 2048;

function markShared(extent: Extent): void {
  extent.flags |= FiemapFlag.SHARED;
}

/** Maps a range of a file a batch at a time. The file may change between batches: offsets still only rise. */
export class FileMapper {
  /** Set once the last batch has been given. */
  done = false;
  /** All before this offset has been mapped. */
  private position: number;
  private readonly end: number;
  private started = false;
  /** The last extent so far, which the next may yet be merged into. */
  private held: Extent | undefined = undefined;
  private found: Extent[] = [];
  private pending: RangeList<Segment> | undefined = undefined;
  /** Absent where nothing needs to be asked: under a shared leaf, or when only counting. */
  private sharingToQuery: Sharing<Extent> | undefined = undefined;
  private leafFlags = 0;
  /** Kept between batches, with their places and the readahead that they have earned. */
  private cursor: Cursor | undefined = undefined;
  private sharing: Sharing<Extent> | undefined = undefined;

  constructor(
    start: number,
    end: number,
    private readonly sectorSize: number,
    private readonly withSharing: boolean,
  ) {
    this.position = alignDown(start, sectorSize);
    this.end = alignUp(end, sectorSize);
  }

  *next(inode: Inode, backrefs: BackrefSource): Task<Extent[]> {
    const { tree, pending } = inode.subvolume;
    if (this.withSharing && !this.sharing?.serves(tree)) {
      this.sharing = new Sharing(backrefs, tree, yield* backrefs.extentTree(), markShared);
    }
    const { sharing } = this;
    this.pending = pending.get(inode.id)?.segments;
    this.found = this.held ? [this.held] : [];
    if (this.cursor?.tree !== tree)
      this.cursor = new Cursor(tree).readAhead('always-forward', fileExtentKey(inode.id, this.end));
    const { cursor } = this;
    let more = yield* seekCovering(cursor, fileExtentKey(inode.id, this.position));
    more &&= cursor.isOn(inode.id, ItemType.EXTENT_DATA);
    while (more && this.found.length < BATCH_EXTENTS && !sharing?.full) {
      const shared = sharing !== undefined && (yield* sharing.leafIsShared(cursor));
      this.sharingToQuery = shared ? undefined : sharing;
      this.leafFlags = shared ? FiemapFlag.SHARED : 0;
      more = this.mapLeaf(cursor.leaf, cursor.slot, inode.id) && (yield* cursor.nextLeaf());
      more &&= cursor.isOn(inode.id, ItemType.EXTENT_DATA);
    }
    this.started = true;
    this.done = !more;
    if (this.done) this.mapDirty(this.position, this.end);
    if (sharing) yield* sharing.answer();
    const extents = mergeNeighbours(this.found);
    const last = extents.at(-1);
    if (!this.done) this.held = extents.pop();
    else if (last && (yield* this.isLast(inode, last))) last.flags |= FiemapFlag.LAST;
    return extents;
  }

  /** Maps a file's items from `slot` on. Tells whether the next leaf may have more of the range. */
  private mapLeaf(leaf: TreeBlock, slot: number, inode: number): boolean {
    const { view, bytes, count } = leaf;
    const { found, sharingToQuery, leafFlags, pending, started, end: rangeEnd } = this;
    const after = leaf.search(fileExtentKey(inode, rangeEnd));
    const stop = after < 0 ? ~after : after;
    let { position } = this;
    for (; slot < stop; slot++) {
      const at = leaf.dataAt(slot);
      const kind = bytes[at + FileExtentField.KIND];
      const inline = kind === ExtentKind.INLINE;
      let offset = getU64(view, leaf.entryAt(slot) + 9);
      const end = inline ? this.sectorSize : offset + getU64(view, at + FileExtentField.LENGTH);
      if (end <= position) continue;
      if (pending && position < offset) this.mapDirty(position, offset);
      const compressed = bytes[at + FileExtentField.COMPRESSION] !== 0;
      const start = inline ? 0 : getU64(view, at + FileExtentField.ADDRESS);
      let address = compressed || start === 0 ? start : start + getI64(view, at + FileExtentField.OFFSET);
      if (started && offset < position) {
        if (!compressed && start !== 0) address += position - offset;
        offset = position;
      }
      position = end;
      let flags = compressed ? FiemapFlag.ENCODED : 0;
      if (inline) flags |= FiemapFlag.DATA_INLINE | FiemapFlag.NOT_ALIGNED;
      else if (start === 0) {
        if (pending) this.mapDirty(offset, end);
        continue;
      } else flags |= leafFlags | (kind === ExtentKind.PREALLOC ? FiemapFlag.UNWRITTEN : 0);
      const extent = { offset, address, length: end - offset, flags };
      if (pending && kind === ExtentKind.PREALLOC) this.mapDirty(offset, end, { extent, leaf, at, start });
      else {
        found.push(extent);
        if (!inline) sharingToQuery?.ask(leaf, at, start, extent);
      }
    }
    this.position = position;
    return stop === count && position < rangeEnd;
  }

  /** Maps the dirty data in a hole, or in a preallocated extent along with what is left of that. */
  private mapDirty(
    start: number,
    end: number,
    preallocated?: { extent: Extent; leaf: TreeBlock; at: number; start: number },
  ): void {
    const mapClean = (from: number, to: number): void => {
      if (!preallocated || from === to) return;
      const { address, flags } = preallocated.extent;
      const piece = { offset: from, address: address + (from - start), length: to - from, flags };
      this.found.push(piece);
      this.sharingToQuery?.ask(preallocated.leaf, preallocated.at, preallocated.start, piece);
    };
    let position = start;
    let dirty: Extent | undefined;
    for (const segment of start < end ? (this.pending?.overlapping(start, end) ?? []) : []) {
      const from = Math.max(segment.start, start);
      if (!dirty || from > position) {
        mapClean(position, from);
        dirty = { offset: from, address: 0, length: 0, flags: FiemapFlag.DELALLOC | FiemapFlag.UNKNOWN };
        this.found.push(dirty);
      }
      position = Math.min(segment.end, end);
      dirty.length = position - dirty.offset;
    }
    mapClean(position, end);
  }

  /** Whether the file has neither an extent nor dirty data after `last`. */
  private *isLast(inode: Inode, last: Extent): Task<boolean> {
    const end = last.offset + last.length;
    if (this.pending?.from(end)) return false;
    const cursor = new Cursor(inode.subvolume.tree);
    let more = yield* cursor.seekAtLeast(fileExtentKey(inode.id, end));
    for (; more && cursor.isOn(inode.id, ItemType.EXTENT_DATA); more = cursor.step() || (yield* cursor.nextLeaf())) {
      if (dataAddressAt(cursor.leaf, cursor.slot) !== 0) return false;
    }
    return true;
  }
}

/** Joins, in place, the extents that follow each other both in the file and in the volume and have the same flags. */
function mergeNeighbours(extents: Extent[]): Extent[] {
  let kept = Math.min(extents.length, 1);
  for (let i = 1; i < extents.length; i++) {
    const before = extents[kept - 1];
    const extent = extents[i];
    const adjoins =
      before.address + before.length === extent.address && before.offset + before.length === extent.offset;
    if (adjoins && before.flags === extent.flags) before.length += extent.length;
    else extents[kept++] = extent;
  }
  extents.length = kept;
  return extents;
}
