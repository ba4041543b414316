// Sharing a part of one file with another that exists.

import { bytesEqual } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { alignDown, alignUp, MiB } from '../../base/size.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Inode } from '../inode/inode.js';
import { saveModified } from '../inode/storage.js';
import { probeExtents } from './extents.js';
import { readForWriter } from './read-plan.js';
import { measureSharing, requireShareable, type SharedRange, shareExtents, type SharingCost } from './reflink.js';
import type { DataChange, DataWriter } from './state.js';
import { growFile, reserveForGrowth } from './truncate.js';
import { requireFileSize, reserveForData, type Sector, storeSector } from './write.js';

/** Makes a range of `target` share the extents of a range of `source`. The two may be one object. */
export function* reflinkRange(writer: DataWriter, source: Inode, target: Inode, range: SharedRange): Task<void> {
  target.requireFile();
  target.requireChangeable();
  const length = checkRange(source, target, range);
  const { sectorSize } = writer.state.superblock;
  if (length % sectorSize !== 0 && range.targetOffset + length < target.size) {
    throw new BtrfsError('EINVAL', "the source's last, partial sector can only become the target's last");
  }
  if (length === 0) return;
  const plan = yield* reserveForSharing(writer, source, target, { ...range, length }, target);
  yield* writer.change((change) => share(change, source, target, plan, true));
}

/** Like `reflinkRange`, but only if the bytes are the same, and times stay. Returns how many are now shared. */
export function* dedupeRange(writer: DataWriter, source: Inode, target: Inode, range: SharedRange): Task<number> {
  const { sourceOffset, targetOffset } = range;
  const { sectorSize } = writer.state.superblock;
  // As on Linux, a range that ends inside a sector is shortened and not refused.
  const stop = sourceOffset + range.length;
  const asked = stop < source.size ? alignDown(range.length, sectorSize) : range.length;
  if (asked === 0 && range.length > 0) return 0;
  requireDedupeTarget(target);
  let length = checkRange(source, target, { ...range, length: asked });
  if (targetOffset + length > target.size) throw new BtrfsError('EINVAL', "the range reaches past the target's end");
  if (targetOffset + length < target.size) length = alignDown(length, sectorSize);
  for (let done = 0; done < length; done += MiB) {
    const read = (inode: Inode, offset: number): Task<Uint8Array> =>
      readForWriter(writer, inode, offset + done, Math.min(MiB, length - done));
    if (!bytesEqual(yield* read(source, sourceOffset), yield* read(target, targetOffset))) return 0;
    yield* writer.enforceBudgets();
  }
  if (length === 0) return 0;
  // Not charged to quotas: it mostly frees as much as it gains, and must work at a limit.
  const plan = yield* reserveForSharing(writer, source, target, { ...range, length });
  // A send may have begun while this call waited for I/O.
  requireDedupeTarget(target);
  yield* writer.change((change) => share(change, source, target, plan, false));
  return length;
}

/** No contents change, so the subvolume may be read-only, unless a send relies on its extents. */
function requireDedupeTarget(target: Inode): void {
  const { id, state } = target.subvolume;
  target.requireFile();
  if (target.has(InodeFlag.IMMUTABLE)) throw new BtrfsError('EPERM', 'the file is immutable');
  if (target.has(InodeFlag.APPEND)) throw new BtrfsError('EPERM', 'the file is append-only');
  state.services.openFiles.requireNotBeingSent(id, 'EAGAIN');
}

/** The length of a valid range. */
function checkRange(source: Inode, target: Inode, { sourceOffset, targetOffset, length: given }: SharedRange): number {
  const { sectorSize } = source.subvolume.state.superblock;
  requireShareable(source, target.item.flags);
  const length = given === 0 ? source.size - sourceOffset : given;
  if (length < 0 || sourceOffset + length > source.size) {
    throw new BtrfsError('EINVAL', "the range reaches past the source's end");
  }
  if (
    sourceOffset % sectorSize ||
    targetOffset % sectorSize ||
    (length % sectorSize && sourceOffset + length < source.size)
  ) {
    throw new BtrfsError('EINVAL', `offsets and length must be multiples of the sector size, ${sectorSize}`);
  }
  if (source.is(target) && Math.abs(sourceOffset - targetOffset) < alignUp(length, sectorSize)) {
    throw new BtrfsError('EINVAL', 'the two ranges of the file overlap');
  }
  requireFileSize(targetOffset + length);
  return length;
}

interface SharingPlan {
  readonly range: SharedRange;
  readonly cost: SharingCost;
  readonly tail: Sector | undefined;
}

function* reserveForSharing(
  writer: DataWriter,
  source: Inode,
  target: Inode,
  range: SharedRange,
  charged?: Inode,
): Task<SharingPlan> {
  const { sourceOffset: start, length } = range;
  const cost = yield* measureSharing(writer, source, start, start + length, charged);
  const { items, bytes, shared } = cost;
  yield* writer.state.writeback.flushFile(writer, target);
  yield* probeExtents(target, range.targetOffset);
  if (range.targetOffset >= target.size) {
    return { range, cost, tail: yield* reserveForGrowth(writer, target, bytes, items, { shared }) };
  }
  yield* reserveForData(writer, target, bytes, bytes, items, { shared });
  return { range, cost, tail: undefined };
}

function* share(
  change: DataChange,
  source: Inode,
  target: Inode,
  { range, cost, tail }: SharingPlan,
  modifies: boolean,
): Task<void> {
  if (tail) storeSector(change, target, tail);
  if (range.targetOffset > target.size) yield* growFile(change, target, range.targetOffset);
  yield* shareExtents(change, source, target, range, cost);
  if (modifies) yield* saveModified(change, target);
}
