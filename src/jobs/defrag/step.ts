// One step of a defrag. The old extents are freed whole: what only other files or snapshots use of them moves too.

import { type Range, rangeBytes } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { MiB } from '../../base/size.js';
import { parseCompression } from '../../codec/compression.js';
import { forEachExtent, type PlacedExtent } from '../../files/data/extents.js';
import { canCompress, chooseCompression, useCompressor } from '../../files/inode/compression-property.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import { COMPRESSORS, MAX_EXTENT_BYTES } from '../../format/file-extent.js';
import { DataTransfer } from '../../procedures/relocation/data-transfer.js';
import { type DataUse, findDataUses } from '../../procedures/relocation/data-uses.js';
import { referenceCount, requireRecord } from '../../procedures/relocation/extent-records.js';
import { Moves } from '../../procedures/relocation/moves.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { DONE, type Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Cursor } from '../../tree/cursor.js';
import { type Output, OutputWriter, type Slice } from './output.js';
import { candidate, type Goal, worthwhileRuns } from './runs.js';

/** The bounds of one step, and so of its memory and of how long other writers wait. */
export const EXTENTS_PER_STEP = 16_384;
const LEAST_BYTES_PER_STEP = 32 * MiB;
const REFS_PER_STEP = 262_144;
const OLD_BYTES_PER_STEP = 2 * MAX_EXTENT_BYTES;
/** A thrifty defrag moves the rest of an extent only if that is at most this many times what it takes. */
const THRIFT = 16;

/** Rewrites the first part of a range of a file, of at most `most` extents. Gives the offset to go on from. */
export function* defragStep(writer: Writer, inode: Inode, range: Range, wanted: Goal, most: number): Task<number> {
  const goal = canCompress(inode) ? wanted : { ...wanted, compression: undefined };
  const { extents, next } = yield* nextCandidates(inode, range, goal, most);
  const { records, taken, stop } = yield* lookUp(writer, worthwhileRuns(extents, goal).flat());
  const uses = yield* findDataUses(writer, records);
  const seen = new Map<number, RangeSet>();
  const movable = taken.filter(({ extent: { address, offset, length } }) => {
    const ranges = seen.get(address) ?? new RangeSet();
    // Where a file has the same data twice, the second place follows the first.
    if (uses.get(address)?.preallocated || ranges.overlaps(offset, offset + length)) return false;
    ranges.add(offset, offset + length);
    seen.set(address, ranges);
    return true;
  });

  const usual = yield* chooseCompression(inode);
  const outputs = worthwhileRuns(movable, goal).map((run): Output => {
    const slices = run.map(({ extent: { address, offset, length } }) => ({
      use: uses.get(address) as DataUse,
      start: offset,
      end: offset + length,
    }));
    const asked = goal.compression === 'none' ? undefined : goal.compression && { ...goal.compression, force: true };
    return {
      slices,
      compression: goal.compression ? asked : (usual ?? compressionOf(slices)),
      longest: MAX_EXTENT_BYTES,
    };
  });
  if (outputs.length > 0) yield* rewrite(writer, outputs, goal);
  return stop ?? next;
}

function bytesPerStep({ extentSize }: Goal): number {
  return Math.min(Math.max(extentSize, LEAST_BYTES_PER_STEP), MAX_EXTENT_BYTES);
}

function* nextCandidates(
  inode: Inode,
  range: Range,
  goal: Goal,
  most: number,
): Task<{ extents: PlacedExtent[]; next: number }> {
  const extents: PlacedExtent[] = [];
  let [next, bytes, visited] = [range.end, 0, 0];
  yield* forEachExtent(new Cursor(inode.subvolume.tree), inode.id, range.start, range.end, (placed) => {
    if (visited++ >= most || (bytes >= bytesPerStep(goal) && extents.length > 1)) {
      next = placed.start;
      return false;
    }
    const part = candidate(placed, range, goal);
    if (part) extents.push(part);
    bytes += part?.extent.length ?? 0;
    return true;
  });
  return { extents, next };
}

/** Reads the records of as many extents as one step can bear. One with too many references by itself is left alone. */
function* lookUp(
  writer: Writer,
  extents: readonly PlacedExtent[],
): Task<{ records: ExtentRecord[]; taken: PlacedExtent[]; stop?: number }> {
  const walker = yield* BackrefWalker.of(writer.state.backrefs);
  const records = new Map<number, ExtentRecord | undefined>();
  const taken: PlacedExtent[] = [];
  let [refs, bytes] = [0, 0];
  let stop: number | undefined;
  for (const placed of extents) {
    const { address, ramBytes } = placed.extent;
    if (!records.has(address)) {
      if (refs >= REFS_PER_STEP || (bytes >= OLD_BYTES_PER_STEP && taken.length > 1)) {
        stop = placed.start;
        break;
      }
      const record = yield* requireRecord(walker, address);
      const bearable = referenceCount(record) <= REFS_PER_STEP;
      records.set(address, bearable ? record : undefined);
      refs += bearable ? referenceCount(record) : 0;
      bytes += ramBytes;
    }
    if (records.get(address)) taken.push(placed);
  }
  return { records: [...records.values()].filter((record) => record !== undefined), taken, stop };
}

/** The compression that some of this data has now. */
function compressionOf(slices: readonly Slice[]): Output['compression'] {
  const compression = parseCompression(
    COMPRESSORS[slices.find(({ use }) => use.compression !== 0)?.use.compression ?? 0] ?? 'no',
  );
  return compression && { ...compression, force: true };
}

function* rewrite(writer: Writer, outputs: readonly Output[], goal: Goal): Task<void> {
  const moves = new Moves(writer.generation);
  const taken = new Map<DataUse, RangeSet>();
  for (const { use, start, end } of outputs.flatMap(({ slices }) => slices)) {
    taken
      .set(use, taken.get(use) ?? new RangeSet())
      .get(use)
      ?.add(start, end);
  }
  const rests: Output[] = [];
  let oldBytes = 0;
  for (const [use, ranges] of taken) {
    const slices = use.written
      .ranges()
      .flatMap(({ start, end }) => ranges.gaps(start, end))
      .map((gap) => ({ ...gap, use }));
    const stays = goal.thrifty && use.compression === 0 && rangeBytes(slices) > THRIFT * ranges.size;
    oldBytes += stays ? ranges.size : use.record.length;
    if (stays) for (const slice of slices) moves.keep(use.record, slice);
    else if (slices.length > 0) rests.push({ slices, compression: compressionOf(slices), longest: bytesPerStep(goal) });
  }

  const bytes = rangeBytes([...outputs, ...rests].flatMap(({ slices }) => slices));
  const compressors = new Set<number>();
  function* plan(transfer: DataTransfer): Task<boolean> {
    const out = new OutputWriter(writer, transfer);
    for (const output of outputs) yield* out.write(output);
    const finished = [...out.extents];
    for (const rest of rests) yield* out.write(rest);
    // Data may compress worse than it did, and only a caller who names the compression accepts that.
    const newBytes = out.extents.reduce((total, { diskBytes }) => total + diskBytes, 0);
    if (!goal.compression && newBytes > oldBytes) return false;
    for (const { address, diskBytes } of finished) goal.finished.add(address, address + diskBytes);
    for (const { compression } of out.extents) compressors.add(compression);
    return true;
  }
  yield* DataTransfer.run(writer, { uses: [...taken.keys()], bytes, purpose: Purpose.GROW, moves }, plan);
  yield* writer.upkeep((change) => {
    for (const name of COMPRESSORS.filter((_, index) => compressors.has(index))) if (name) useCompressor(change, name);
    return DONE;
  });
}
