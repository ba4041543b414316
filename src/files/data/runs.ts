import { concatBytes } from '../../base/bytes.js';
import type { Range } from '../../base/range-list.js';
import { looksCompressible } from '../../codec/heuristic.js';
import { MAX_COMPRESSED_EXTENT_BYTES } from '../../format/file-extent.js';
import type { CompressResult } from '../../task/pool/computations.js';
import type { CompressionChoice } from '../inode/compression-property.js';
import type { Inode } from '../inode/inode.js';
import { type PendingFile, type Segment, segmentBytes } from '../memory/pending-file.js';

/** Neighbouring sectors of one file that are to become one extent, if space allows. */
export interface Run extends Range {
  readonly file: PendingFile<Inode>;
  /** The data, in order. */
  readonly parts: Uint8Array[];
  /** The address to write to, if the data goes in place; otherwise 0. */
  readonly target: number;
  /** Set if the run is to be compressed. It then has one part. */
  readonly compression: CompressionChoice | undefined;
  encoded?: CompressResult;
}

/** Removes `length` bytes from the front of `parts`, and returns them. */
export function takeParts(parts: Uint8Array[], length: number): Uint8Array[] {
  let count = 0;
  while (count < parts.length && parts[count].length <= length) length -= parts[count++].length;
  const taken = parts.splice(0, count);
  if (length > 0) {
    taken.push(parts[0].subarray(0, length));
    parts[0] = parts[0].subarray(length);
  }
  return taken;
}

/** Whether `second` follows `first` in memory. */
export function adjoins(first: Uint8Array, second: Uint8Array): boolean {
  return first.buffer === second.buffer && first.byteOffset + first.length === second.byteOffset;
}

/** Joins neighbours in memory again, as small parts would be copied together before they are written. */
export function appendPart(parts: Uint8Array[], part: Uint8Array): void {
  const last = parts[parts.length - 1];
  if (!adjoins(last, part)) parts.push(part);
  else parts[parts.length - 1] = new Uint8Array(last.buffer, last.byteOffset, last.length + part.length);
}

function continues(run: Run, start: number, target: number): boolean {
  return run.end === start && !run.compression && (run.target && run.target + (start - run.start)) === target;
}

/** Appends runs, and joins a plain one to the run that it continues. */
export function addRuns(to: Run[], runs: readonly Run[]): void {
  for (const run of runs) {
    const last = to.at(-1);
    if (run.compression || last?.file !== run.file || !continues(last, run.start, run.target)) to.push(run);
    else {
      last.end = run.end;
      for (const part of run.parts) appendPart(last.parts, part);
    }
  }
}

/** Joins dirty segments into runs. With compression, those that look worth it are cut out at 128 KiB each. */
export function formRuns(
  file: PendingFile<Inode>,
  segments: readonly Segment[],
  compression: CompressionChoice | undefined,
  sectorSize: number,
): Run[] {
  const runs: Run[] = [];
  const addPlain = (to: Run[], start: number, end: number, parts: Uint8Array[], target: number): void =>
    addRuns(to, [{ file, start, end, parts, target, compression: undefined }]);
  for (const segment of segments) addPlain(runs, segment.start, segment.end, [segmentBytes(segment)], segment.target);
  if (!compression) return runs;

  const sorted: Run[] = [];
  for (const run of runs) {
    if (run.target !== 0) sorted.push(run);
    for (let start = run.start; start < run.end && run.target === 0; start += MAX_COMPRESSED_EXTENT_BYTES) {
      const end = Math.min(start + MAX_COMPRESSED_EXTENT_BYTES, run.end);
      const parts = takeParts(run.parts, end - start);
      const data = parts.length === 1 ? parts[0] : concatBytes(parts);
      if (end - start > sectorSize && (compression.force || looksCompressible(data))) {
        sorted.push({ file, start, end, parts: [data], target: 0, compression });
      } else addPlain(sorted, start, end, parts, 0);
    }
  }
  return sorted;
}
