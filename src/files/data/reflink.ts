import { BtrfsError } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import { alignUp } from '../../base/size.js';
import { ExtentKind } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { itemCost } from '../../space/costs.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode } from '../inode/inode.js';
import { saveInode } from '../inode/storage.js';
import {
  collectExtents,
  dropExtents,
  forEachExtent,
  insertExtent,
  isHole,
  recordHoles,
  sliceExtent,
} from './extents.js';
import { readInline } from './inline.js';
import type { DataChange, DataState } from './state.js';
import { storeSector } from './write.js';

const EXTENTS_PER_STEP = 256;
const STEP_ITEMS = 8;
/** A file extent item and a backref, in half-empty leaves. */
const BYTES_PER_EXTENT = 256;

/** The bytes to share. A length of 0 means up to the source's end. @public */
export interface SharedRange {
  /** Where the range starts in the source; a multiple of the sector size. */
  sourceOffset: number;
  /** Where it starts in the target; a multiple of the sector size. */
  targetOffset: number;
  /** A multiple of the sector size, unless the range ends where the source does. */
  length: number;
}

/** The refusal of two files whose bytes could still be copied. */
export class Unshareable extends BtrfsError {}

/** Refuses two files that cannot share extents. */
export function requireShareable(source: Inode, targetFlags: number): void {
  source.requireFile();
  if (!((source.item.flags ^ targetFlags) & InodeFlag.NODATASUM)) return;
  throw new Unshareable('EINVAL', 'a file with checksums cannot share extents with a nodatacow or nodatasum file');
}

/** What sharing a range takes. */
export interface SharingCost {
  readonly items: number;
  /** Of new data. */
  readonly bytes: number;
  /** The extents, where the target's quota groups may lack them. */
  readonly shared: RangeSet | undefined;
  /** An inline extent has no address to share, so these bytes are copied. */
  readonly inline: Uint8Array | undefined;
}

/** Writes the source back, and measures a range of it. Quotas are to count it against `charged`. */
export function* measureSharing(
  writer: Turn<DataState>,
  source: Inode,
  start: number,
  end: number,
  charged?: Inode,
): Task<SharingCost> {
  yield* writer.state.writeback.flushFile(writer, source);
  const shared =
    writer.running.quotas && charged && charged.subvolume !== source.subvolume ? new RangeSet() : undefined;
  let count = 0;
  let bytes = 0;
  yield* forEachExtent(new Cursor(source.subvolume.tree), source.id, start, end, ({ extent }) => {
    count++;
    if (extent.kind === ExtentKind.INLINE) bytes = writer.state.superblock.sectorSize;
    else if (!isHole(extent)) shared?.add(extent.address, extent.address + extent.diskBytes);
  });
  const inline = bytes > 0 ? yield* readInline(source.subvolume, source.id) : undefined;
  return { items: STEP_ITEMS + Math.ceil((count * BYTES_PER_EXTENT) / itemCost(writer.space)), bytes, shared, inline };
}

/** Replaces a range of the target, in steps. The caller has reserved by `measureSharing`, and the range is not dirty. */
export function* shareExtents(
  change: DataChange,
  source: Inode,
  target: Inode,
  range: SharedRange,
  { inline }: SharingCost,
): Task<void> {
  const { sectorSize } = change.state.superblock;
  const shift = range.targetOffset - range.sourceOffset;
  const stop = range.sourceOffset + range.length;
  const end = alignUp(stop, sectorSize);
  for (const { subvolume, id } of [source, target]) change.state.logNotes.noteNeedsFullCommit(subvolume.id, id);
  for (let start = range.sourceOffset; start < end;) {
    const extents = yield* collectExtents(source, start, end, EXTENTS_PER_STEP);
    const next = extents.length < EXTENTS_PER_STEP ? end : Math.min(end, extents[extents.length - 1].end);
    yield* dropExtents(change, target, start + shift, next + shift);
    for (const placed of extents) {
      const { extent } = placed;
      if (isHole(extent) || extent.kind === ExtentKind.INLINE) continue;
      if (extent.kind === ExtentKind.PREALLOC) target.item.flags |= InodeFlag.PREALLOC;
      const from = Math.max(placed.start, start);
      yield* insertExtent(change, target, from + shift, sliceExtent(placed, from, Math.min(placed.end, next)));
    }
    yield* recordHoles(change, target, start + shift, next + shift);
    if (inline && start === 0) {
      const bytes = new Uint8Array(sectorSize);
      bytes.set(inline.subarray(0, Math.min(sectorSize, source.size)));
      storeSector(change, target, { start: shift, bytes });
    }
    target.item.size = Math.max(target.size, Math.min(next, stop) + shift);
    yield* saveInode(change, target);
    if ((start = next) < end) yield* change.checkpoint(STEP_ITEMS);
  }
}
