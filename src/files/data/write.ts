import { isZero } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { alignDown, alignUp, KiB } from '../../base/size.js';
import { ExtentKind } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { checksumCost, itemCost } from '../../space/costs.js';
import type { ChargeEffects } from '../../space/quota/accounts.js';
import type { RangeClaim } from '../../task/range-lock.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import type { Inode } from '../inode/inode.js';
import { saveModified } from '../inode/storage.js';
import type { InPlaceRange, PendingFile } from '../memory/pending-file.js';
import { collectExtents, holdsData, recordHoles } from './extents.js';
import { findInPlace, mayWriteInPlace } from './in-place.js';
import { readForWriter } from './read-plan.js';
import type { DataChange, DataState, DataWriter } from './state.js';

/** The largest file: every offset up to it, rounded up to a sector, is exact in a `number`. */
export const MAX_FILE_SIZE = 2 ** 53 - 64 * KiB;
/** A file extent item and a checksum item; the delayed ref is counted once it is queued. */
const ITEMS_PER_PIECE = 2;
/** The inode, a hole item, and the pieces at both ends. */
const WRITE_ITEMS = 2 + 2 * ITEMS_PER_PIECE;
const ZEROS = new Uint8Array(64 * KiB);
const NOT_IN_PLACE: readonly InPlaceRange[] = [];

/** A sector of a file, as it must be stored. */
export interface Sector {
  readonly start: number;
  readonly bytes: Uint8Array;
}

/** What a write needs beside the caller's data. */
interface WritePlan {
  /** The sectors that it covers only in part and that are not dirty yet. */
  readonly edges: readonly Sector[];
  readonly oldTail: Sector | undefined;
  readonly inPlace: readonly InPlaceRange[];
}

export function requireFileSize(size: number): void {
  if (size > MAX_FILE_SIZE) throw new BtrfsError('EFBIG', `a file holds at most ${MAX_FILE_SIZE} bytes`);
}

/** Reserves for making `bytes` of whole sectors dirty, `newBytes` of them in new space, and for changing other items. */
export function reserveForData(
  writer: DataWriter,
  { subvolume }: Inode,
  bytes: number,
  newBytes: number,
  items: number,
  effects?: ChargeEffects,
): Task<void> {
  return writer.reserveIn(subvolume.id, WRITE_ITEMS + items, newBytes, checksumCost(writer.space, bytes), effects);
}

/** Keeps readers out of a range. Claim it before changing anything, and give it to `unlockRange` in any case. */
export function* lockRange(writer: Turn<DataState>, inode: Inode, start: number, end: number): Task<RangeClaim> {
  const claim = inode.subvolume.lockRange(inode.id, start, end, true);
  if (claim.waiting) yield* writer.unlocked(claim.waiting);
  return claim;
}

/** Writes to a regular file. Nothing is changed unless there is space for all of it. */
export function* writeData(writer: DataWriter, inode: Inode, offset: number, data: Uint8Array): Task<void> {
  if (data.length === 0) return;
  requireFileSize(offset + data.length);
  const { writeback, superblock, services } = writer.state;
  const stepwise = data.length > writeback.atomicBytes;
  const start = alignDown(Math.min(offset, inode.size), superblock.sectorSize);
  const end = alignUp(offset + data.length, superblock.sectorSize);
  const claim = stepwise || inode.has(InodeFlag.NODATACOW) ? yield* lockRange(writer, inode, start, end) : undefined;
  try {
    if (writeback.needsRoom) yield* writeback.makeRoom(writer);
    // Between steps, writeback could take away a dirty sector that the plan counts on.
    if (stepwise && inode.subvolume.pending.get(inode.id)?.segments.overlapping(start, end).length) {
      yield* writeback.flushFile(writer, inode);
    }
    const plan = yield* planWrite(writer, inode, offset, offset + data.length);
    services.heat?.note(inode.subvolume.id, inode.id, offset, data.length, true);
    services.smallWrites?.note(inode, offset, data.length);
    yield* writer.change((change) => applyWrite(change, inode, offset, data, plan));
  } finally {
    if (claim) inode.subvolume.unlockRange(inode.id, claim);
  }
}

/** Fills a file that has no data and no extents. The caller has reserved, and has locked it if `data` is large. */
export function writeWhole(change: DataChange, inode: Inode, data: Uint8Array): Task<void> {
  const { sectorSize } = change.state.superblock;
  const edges = data.length % sectorSize ? [{ start: alignDown(data.length, sectorSize), bytes: ZEROS }] : [];
  return applyWrite(change, inode, 0, data, { edges, oldTail: undefined, inPlace: NOT_IN_PLACE });
}

/**
 * The last sector of a file that is about to grow past it, if it must be stored again: because it is inline, or still
 * holds bytes that a truncation cut off.
 */
export function* findOldTail(writer: Turn<DataState>, inode: Inode): Task<Sector | undefined> {
  const { size } = inode;
  const { sectorSize } = writer.state.superblock;
  const start = alignDown(size - 1, sectorSize);
  if (size === 0 || (size % sectorSize === 0 && start > 0)) return undefined;
  if (inode.subvolume.pending.get(inode.id)?.segments.at(start)) return undefined;
  const [placed] = yield* collectExtents(inode, start, start + 1);
  if (!placed || !holdsData(placed.extent)) return undefined;
  const bytes = yield* readForWriter(writer, inode, start, sectorSize);
  if (placed.extent.kind !== ExtentKind.INLINE && isZero(bytes.subarray(size - start))) return undefined;
  return { start, bytes: bytes.fill(0, size - start) };
}

/** Makes one sector dirty, in new space that the caller has reserved. */
export function storeSector(change: DataChange, inode: Inode, { start, bytes }: Sector): void {
  markDirty(change, inode, start, start + bytes.length, NOT_IN_PLACE).copyIn(start, bytes);
}

/** Reserving may write back, which outdates a plan. So this plans again until it has not. */
function* planWrite(writer: DataWriter, inode: Inode, offset: number, stop: number): Task<WritePlan> {
  const { writeback, superblock, forest } = writer.state;
  const { sectorSize } = superblock;
  const start = alignDown(offset, sectorSize);
  const end = alignUp(stop, sectorSize);
  for (;;) {
    let inPlace = NOT_IN_PLACE;
    if (mayWriteInPlace(inode)) {
      if (inode.subvolume.pending.get(inode.id)?.isWriting(start, end)) yield* writeback.awaitWriteback(writer, inode);
      inPlace = yield* findInPlace(writer, inode, start, end);
    }
    const { changes } = forest.store;
    const { size } = inode;
    const edges: Sector[] = [];
    for (let sector = start; sector < end; sector = Math.max(sector + sectorSize, end - sectorSize)) {
      const covered = offset <= sector && stop >= sector + sectorSize;
      if (covered || inode.subvolume.pending.get(inode.id)?.isDirty(sector)) continue;
      const keepsNothing = sector >= size || (offset <= sector && stop >= size);
      const bytes = keepsNothing
        ? ZEROS
        : (yield* readForWriter(writer, inode, sector, sectorSize)).fill(0, size - sector);
      edges.push({ start: sector, bytes });
    }
    const oldTail = start >= size ? yield* findOldTail(writer, inode) : undefined;
    const reused = inPlace.reduce((total, range) => total + Math.min(range.end, end) - Math.max(range.start, start), 0);
    const bytes = end - start + (oldTail ? sectorSize : 0);
    yield* reserveForData(writer, inode, bytes, bytes - reused, 0);
    const reliesOnPending = inPlace.length > 0 || offset > start || stop < end || start >= size;
    if (forest.store.changes === changes || !reliesOnPending) return { edges, oldTail, inPlace };
  }
}

function* applyWrite(change: DataChange, inode: Inode, offset: number, data: Uint8Array, plan: WritePlan): Task<void> {
  const { writeback, superblock } = change.state;
  const { sectorSize } = superblock;
  const { item } = inode;
  const stop = offset + data.length;
  if (plan.oldTail) storeSector(change, inode, plan.oldTail);
  if (offset > item.size)
    yield* recordHoles(change, inode, alignUp(item.size, sectorSize), alignDown(offset, sectorSize));
  for (let position = offset; ;) {
    const start = alignDown(position, sectorSize);
    const next = data.length > writeback.atomicBytes ? Math.min(stop, start + writeback.stepBytes) : stop;
    const end = alignUp(next, sectorSize);
    const file = markDirty(change, inode, start, end, plan.inPlace);
    for (const edge of plan.edges)
      if (edge.start >= start && edge.start < end) file.copyIn(edge.start, edge.bytes, 0, sectorSize);
    file.copyIn(position, data, position - offset, next - offset);
    item.size = Math.max(item.size, next);
    yield* saveModified(change, inode);
    if (next === stop) return;
    position = next;
    // Readers of this file wait for its range lock, and all others may go on.
    yield* change.interlude(makeRoomForStep);
  }
}

function* makeRoomForStep(change: DataChange): Task<void> {
  yield* change.state.writeback.makeRoom(change);
  yield* change.checkpoint(WRITE_ITEMS);
}

function markDirty(
  change: DataChange,
  inode: Inode,
  start: number,
  end: number,
  inPlace: readonly InPlaceRange[],
): PendingFile<Inode> {
  const { space } = change;
  const { writeback } = change.state;
  const file = writeback.open(change, inode);
  const before = file.dirtyBytes;
  const { pieces, bytes } = file.cover(start, end, inPlace);
  const added = file.dirtyBytes - before;
  writeback.noteDirtied(added);
  change.reservation.transfer(
    file.reservation,
    bytes,
    pieces * ITEMS_PER_PIECE * itemCost(space) + checksumCost(space, added),
  );
  return file;
}
