// Which extents of a file are worth rewriting.

import { type Range, rangeBytes } from '../../base/range-list.js';
import type { RangeSet } from '../../base/range-set.js';
import type { Compression } from '../../codec/compression.js';
import { type PlacedExtent, sliceExtent } from '../../files/data/extents.js';
import { ExtentKind, MAX_COMPRESSED_EXTENT_BYTES } from '../../format/file-extent.js';

/** What a defrag aims at. */
export interface Goal {
  /** Extents of at least this length are left alone, unless they are to be stored in another way. */
  readonly extentSize: number;
  /** How to store the data. Left out, as new data of the file would be, and what is compressed stays so. */
  readonly compression?: Compression | 'none';
  /** Whether a large extent may stay where it is when only a little is taken from it, though that wastes the little. */
  readonly thrifty: boolean;
  /** The addresses that this defrag has filled. Files that share data would otherwise take it from each other. */
  readonly finished: RangeSet;
}

/** Neighbouring extents of one file. */
export type Run = PlacedExtent[];

/** The part of an extent that a defrag of `range` may take, if any. */
export function candidate(placed: PlacedExtent, range: Range, goal: Goal): PlacedExtent | undefined {
  const { kind, address, length, compression } = placed.extent;
  if (kind !== ExtentKind.REGULAR || address === 0 || goal.finished.overlaps(address, address + 1)) return undefined;
  if (length < Math.min(goal.extentSize, compression ? MAX_COMPRESSED_EXTENT_BYTES : Infinity)) return placed;
  if (goal.compression === undefined || (goal.compression === 'none' && !compression)) return undefined;
  const [start, end] = [Math.max(placed.start, range.start), Math.min(placed.end, range.end)];
  return { start, end, extent: sliceExtent(placed, start, end) };
}

/** Joins extents into runs, and keeps those that would be the better for being rewritten. */
export function worthwhileRuns(extents: readonly PlacedExtent[], goal: Goal): Run[] {
  const runs: Run[] = [];
  for (const placed of extents) {
    const run = runs.at(-1);
    if (run?.at(-1)?.end === placed.start) run.push(placed);
    else runs.push([placed]);
  }
  return runs.filter((run) => gains(run, goal));
}

function gains(run: Run, goal: Goal): boolean {
  const compressed = run.some(({ extent }) => extent.compression !== 0);
  if (goal.compression !== undefined && (goal.compression !== 'none' || compressed)) return true;
  const breaks = run.filter(({ extent }, index) => {
    const before = run[index - 1]?.extent;
    return before?.address !== extent.address || before.offset + before.length !== extent.offset;
  });
  return breaks.length > (compressed ? Math.ceil(rangeBytes(run) / MAX_COMPRESSED_EXTENT_BYTES) : 1);
}
