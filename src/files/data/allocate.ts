// Preallocating, punching and zeroing ranges of a regular file.

import { alignDown, alignUp } from '../../base/size.js';
import { ExtentKind, MAX_EXTENT_BYTES, plainExtent } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { type Inode, saveChanged, saveInode, saveModified } from '../inode/inode.js';
import type { Writer } from '../state.js';
import { collectExtents, dropExtents, findGaps, holdsData, insertExtent, isHole, recordHoles } from './extents.js';
import { readForWriter } from './read-plan.js';
import { growFile, prepareGrowth } from './truncate.js';
import { requireFileSize, reserveForData, type Sector, storeSector } from './write.js';

const ITEMS_PER_EXTENT = 2;
const PUNCH_ITEMS = 3;

/** Gives every hole in a range space of its own, so that writing there cannot fail for lack of it. */
export function* preallocate(
  writer: Writer,
  inode: Inode,
  offset: number,
  length: number,
  keepSize: boolean,
): Task<void> {
  const { sectorSize } = writer.state.superblock;
  const stop = offset + length;
  requireFileSize(stop);
  yield* writer.state.writeback.flushFile(writer, inode);
  const gaps = yield* findGaps(
    inode,
    alignDown(offset, sectorSize),
    alignUp(stop, sectorSize),
    (extent) => !isHole(extent),
  );
  const bytes = gaps.reduce((total, gap) => total + gap.end - gap.start, 0);
  const grows = stop > inode.size;
  yield* grows
    ? prepareGrowth(writer, inode, bytes, ITEMS_PER_EXTENT)
    : reserveForData(writer, inode, 0, bytes, ITEMS_PER_EXTENT);
  if (bytes > 0) inode.item.flags |= InodeFlag.PREALLOC;
  const { allocator, groups } = writer.space;
  for (const gap of gaps) {
    for (let start = gap.start; start < gap.end;) {
      const range = yield* allocator.allocateData(groups.data, Math.min(gap.end - start, MAX_EXTENT_BYTES));
      const extent = plainExtent(writer.generation, ExtentKind.PREALLOC, range.start, range.end - range.start);
      writer.reservation.add(-extent.length, 0);
      yield* dropExtents(writer, inode, start, start + extent.length);
      yield* insertExtent(writer, inode, start, extent, true);
      yield* saveInode(writer, inode);
      yield* writer.checkpoint(ITEMS_PER_EXTENT);
      start += extent.length;
    }
  }
  if (grows && !keepSize) yield* growFile(writer, inode, stop);
  yield* grows && !keepSize ? saveModified(writer, inode) : saveChanged(writer, inode);
}

/** Frees the whole sectors of a range and zeros the rest of it. The size stays. */
export function* punchHole(writer: Writer, inode: Inode, offset: number, length: number): Task<void> {
  yield* writer.state.writeback.awaitWriteback(writer, inode);
  const edges = yield* zeroedEdges(writer, inode, offset, offset + length);
  const bytes = edges.length * writer.state.superblock.sectorSize;
  yield* bytes > 0
    ? reserveForData(writer, inode, bytes, bytes, PUNCH_ITEMS)
    : writer.reserve(PUNCH_ITEMS, Purpose.FREE);
  yield* clearRange(writer, inode, offset, offset + length, edges);
}

/** Makes a range read as zeros, with space of its own. */
export function* zeroRange(
  writer: Writer,
  inode: Inode,
  offset: number,
  length: number,
  keepSize: boolean,
): Task<void> {
  const { sectorSize } = writer.state.superblock;
  const stop = offset + length;
  yield* writer.state.writeback.flushFile(writer, inode);
  const edges = yield* zeroedEdges(writer, inode, offset, stop);
  const bytes = alignUp(stop, sectorSize) - alignDown(offset, sectorSize) + sectorSize;
  // Both steps are covered from the start, so that a refusal cannot come between them.
  yield* reserveForData(writer, inode, 3 * sectorSize, bytes, PUNCH_ITEMS + ITEMS_PER_EXTENT);
  yield* clearRange(writer, inode, offset, stop, edges);
  yield* preallocate(writer, inode, offset, length, keepSize);
}

/** The sectors with data that `[offset, stop)` covers in part, with that part zeroed. */
function* zeroedEdges(writer: Writer, inode: Inode, offset: number, stop: number): Task<Sector[]> {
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

function* clearRange(writer: Writer, inode: Inode, offset: number, stop: number, edges: readonly Sector[]): Task<void> {
  const { writeback, superblock } = writer.state;
  const start = alignUp(offset, superblock.sectorSize);
  const end = alignDown(stop, superblock.sectorSize);
  if (start < end) {
    yield* writeback.discard(writer, inode, start, end);
    yield* dropExtents(writer, inode, start, end);
    yield* recordHoles(writer, inode, start, Math.min(end, alignUp(inode.size, superblock.sectorSize)));
  }
  for (const edge of edges) storeSector(writer, inode, edge);
  yield* saveModified(writer, inode);
}

function* hasData(inode: Inode, position: number): Task<boolean> {
  if (inode.subvolume.pending.get(inode.id)?.segments.at(position)) return true;
  const [placed] = yield* collectExtents(inode, position, position + 1);
  return placed !== undefined && holdsData(placed.extent);
}
