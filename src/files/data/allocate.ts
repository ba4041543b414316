// Preallocating, punching and zeroing ranges of a regular file.

import type { Range } from '../../base/range-list.js';
import { alignDown, alignUp } from '../../base/size.js';
import { ExtentKind, MAX_EXTENT_BYTES, plainExtent } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Purpose } from '../../transaction/space-need.js';
import type { Inode } from '../inode/inode.js';
import { saveInode, saveModified, saveWritten } from '../inode/storage.js';
import {
  collectExtents,
  dropExtents,
  findGaps,
  holdsData,
  insertExtent,
  isHole,
  probeExtents,
  recordHoles,
} from './extents.js';
import { readForWriter } from './read-plan.js';
import type { DataChange, DataState, DataWriter } from './state.js';
import { growFile, reserveForGrowth } from './truncate.js';
import { findOldTail, requireFileSize, reserveForData, type Sector, storeSector } from './write.js';

const ITEMS_PER_EXTENT = 2;
const PUNCH_ITEMS = 3;

/** Gives every hole in a range space of its own, so that writing there cannot fail for lack of it. */
export function* preallocate(
  writer: DataWriter,
  inode: Inode,
  offset: number,
  length: number,
  keepSize: boolean,
): Task<void> {
  const stop = offset + length;
  requireFileSize(stop);
  const gaps = yield* findHoles(writer, inode, offset, stop);
  const bytes = gaps.reduce((total, gap) => total + gap.end - gap.start, 0);
  let tail: Sector | undefined;
  if (stop > inode.size) tail = yield* reserveForGrowth(writer, inode, bytes, ITEMS_PER_EXTENT);
  else yield* reserveForData(writer, inode, 0, bytes, ITEMS_PER_EXTENT);
  yield* writer.change((change) => fillHoles(change, inode, gaps, tail, keepSize ? 0 : stop));
}

function* findHoles(writer: Turn<DataState>, inode: Inode, offset: number, stop: number): Task<Range[]> {
  const { sectorSize } = writer.state.superblock;
  yield* writer.state.writeback.flushFile(writer, inode);
  return yield* findGaps(inode, alignDown(offset, sectorSize), alignUp(stop, sectorSize), (extent) => !isHole(extent));
}

/** The file grows to `size`, if it is smaller. */
function* fillHoles(
  change: DataChange,
  inode: Inode,
  gaps: readonly Range[],
  tail: Sector | undefined,
  size: number,
): Task<void> {
  if (tail) storeSector(change, inode, tail);
  if (gaps.length > 0) inode.item.flags |= InodeFlag.PREALLOC;
  const { allocator, groups } = change.space;
  for (const gap of gaps) {
    for (let start = gap.start; start < gap.end;) {
      const range = yield* allocator.allocateData(groups.data, Math.min(gap.end - start, MAX_EXTENT_BYTES));
      const extent = plainExtent(change.generation, ExtentKind.PREALLOC, range.start, range.end - range.start);
      change.reservation.add(-extent.length, 0);
      yield* dropExtents(change, inode, start, start + extent.length);
      yield* insertExtent(change, inode, start, extent, true);
      yield* saveInode(change, inode);
      yield* change.checkpoint(ITEMS_PER_EXTENT);
      start += extent.length;
    }
  }
  if (size <= inode.size) return yield* saveWritten(change, inode);
  yield* growFile(change, inode, size);
  yield* saveModified(change, inode);
}

/** Frees the whole sectors of a range and zeros the rest of it. The size stays. */
export function* punchHole(writer: DataWriter, inode: Inode, offset: number, length: number): Task<void> {
  yield* writer.state.writeback.awaitWriteback(writer, inode);
  const edges = yield* zeroedEdges(writer, inode, offset, offset + length);
  yield* probeExtents(inode, offset);
  const bytes = edges.length * writer.state.superblock.sectorSize;
  yield* bytes > 0
    ? reserveForData(writer, inode, bytes, bytes, PUNCH_ITEMS)
    : writer.reserve(PUNCH_ITEMS, Purpose.FREE);
  yield* writer.change((change) => clearRange(change, inode, offset, offset + length, edges));
}

/** Makes a range read as zeros, with space of its own. */
export function* zeroRange(
  writer: DataWriter,
  inode: Inode,
  offset: number,
  length: number,
  keepSize: boolean,
): Task<void> {
  const { sectorSize } = writer.state.superblock;
  const stop = offset + length;
  yield* writer.state.writeback.flushFile(writer, inode);
  const edges = yield* zeroedEdges(writer, inode, offset, stop);
  yield* probeExtents(inode, offset);
  const bytes = alignUp(stop, sectorSize) - alignDown(offset, sectorSize) + sectorSize;
  // Both steps are covered from the start, so that a refusal cannot come between them.
  yield* reserveForData(writer, inode, 3 * sectorSize, bytes, PUNCH_ITEMS + ITEMS_PER_EXTENT);
  yield* writer.change((change) => clearAndFill(change, inode, offset, stop, edges, keepSize));
}

function* clearAndFill(
  change: DataChange,
  inode: Inode,
  offset: number,
  stop: number,
  edges: readonly Sector[],
  keepSize: boolean,
): Task<void> {
  yield* clearRange(change, inode, offset, stop, edges);
  const gaps = yield* findHoles(change, inode, offset, stop);
  const tail = stop > inode.size ? yield* findOldTail(change, inode) : undefined;
  yield* fillHoles(change, inode, gaps, tail, keepSize ? 0 : stop);
}

/** The sectors with data that `[offset, stop)` covers in part, with that part zeroed. */
function* zeroedEdges(writer: Turn<DataState>, inode: Inode, offset: number, stop: number): Task<Sector[]> {
  const { sectorSize } = writer.state.superblock;
  requireFileSize(stop);
  const edges: Sector[] = [];
  for (const start of new Set([alignDown(offset, sectorSize), alignDown(stop - 1, sectorSize)])) {
    const from = Math.max(offset, start);
    if ((offset <= start && stop >= start + sectorSize) || from >= inode.size || !(yield* hasData(inode, from)))
      continue;
    const bytes = yield* readForWriter(writer, inode, start, sectorSize);
    edges.push({ start, bytes: bytes.fill(0, from - start, stop - start).fill(0, inode.size - start) });
  }
  return edges;
}

function* clearRange(
  change: DataChange,
  inode: Inode,
  offset: number,
  stop: number,
  edges: readonly Sector[],
): Task<void> {
  const { writeback, superblock } = change.state;
  const start = alignUp(offset, superblock.sectorSize);
  const end = alignDown(stop, superblock.sectorSize);
  if (start < end) {
    yield* writeback.discard(change, inode, start, end);
    yield* dropExtents(change, inode, start, end);
    yield* recordHoles(change, inode, start, Math.min(end, alignUp(inode.size, superblock.sectorSize)));
  }
  for (const edge of edges) storeSector(change, inode, edge);
  yield* saveModified(change, inode);
}

function* hasData(inode: Inode, position: number): Task<boolean> {
  if (inode.subvolume.pending.get(inode.id)?.segments.at(position)) return true;
  const [placed] = yield* collectExtents(inode, position, position + 1);
  return placed !== undefined && holdsData(placed.extent);
}
