import { MiB } from '../../base/size.js';
import { readVerified } from '../../files/data/verified-read.js';
import type { Writer } from '../../files/state.js';
import { dataPerChecksumByte, readChecksums } from '../../space/checksum-tree.js';
import { all, forEachLimited } from '../../task/concurrency.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';

const WINDOW = MiB;
/** Enough that reads go on while several writes wait for one file's lock. */
const WINDOWS_IN_FLIGHT = 12;

/** Stored bytes to copy from one address to another. */
export interface Span {
  readonly from: number;
  readonly to: number;
  length: number;
}

/** The checksums of the data from an address on. */
export interface Checksums {
  readonly address: number;
  readonly sums: Uint8Array;
}

/** A span that has checksums throughout, or none. */
interface Part extends Span {
  readonly sums: Uint8Array | undefined;
}

/** Copies data as it is stored, from whichever mirror passes its checksums, and gives those for the new addresses. */
export function* copyData(writer: Writer, spans: readonly Span[]): Task<Checksums[]> {
  const parts = yield* cutIntoParts(new Cursor(writer.space.trees.checksum), joinNeighbours(spans));
  const spareBuffers: Uint8Array[] = [];
  const copy = (window: Part[]): Task<void> => copyWindow(writer, window, spareBuffers);
  yield* writer.unlocked(forEachLimited(gather(parts), WINDOWS_IN_FLIGHT, copy));
  return parts.flatMap(({ to, sums }) => (sums ? { address: to, sums } : []));
}

function* copyWindow({ space }: Writer, window: readonly Part[], spareBuffers: Uint8Array[]): Task<void> {
  const { volume } = space.store;
  const buffer = spareBuffers.pop() ?? new Uint8Array(WINDOW);
  const start = window[0].to;
  const placeOf = ({ to, length }: Span): Uint8Array => buffer.subarray(to - start, to - start + length);
  yield* pace();
  yield* all(window.map((part) => readVerified(volume, placeOf(part), part.from, part.sums)));
  yield* volume.write(buffer.subarray(0, endOf(window) - start), start);
  spareBuffers.push(buffer);
}

function joinNeighbours(spans: readonly Span[]): Span[] {
  const joined: Span[] = [];
  for (const span of spans) {
    const last = joined.at(-1);
    if (last && last.from + last.length === span.from && last.to + last.length === span.to) last.length += span.length;
    else joined.push({ ...span });
  }
  return joined;
}

function* cutIntoParts(cursor: Cursor, spans: readonly Span[]): Task<Part[]> {
  const ratio = dataPerChecksumByte(cursor);
  const parts: Part[] = [];
  for (const { from, to, length } of spans) {
    const sums = new Uint8Array(length / ratio);
    let done = 0;
    const addUpTo = (stop: number, summed: boolean): void => {
      while (done < stop) {
        const end = Math.min(done + WINDOW, stop);
        parts.push({
          from: from + done,
          to: to + done,
          length: end - done,
          sums: summed ? sums.subarray(done / ratio, end / ratio) : undefined,
        });
        done = end;
      }
    };
    for (const gap of (yield* readChecksums(cursor, from, from + length, sums)) ?? []) {
      addUpTo(gap.start - from, true);
      addUpTo(gap.end - from, false);
    }
    addUpTo(length, true);
  }
  return parts;
}

function endOf(window: readonly Span[]): number {
  const { to, length } = window[window.length - 1];
  return to + length;
}

/** Parts that will lie side by side are written together. */
function gather(parts: readonly Part[]): Part[][] {
  const windows: Part[][] = [];
  for (const part of parts) {
    const last = windows.at(-1);
    if (last && endOf(last) === part.to && part.to + part.length - last[0].to <= WINDOW) last.push(part);
    else windows.push([part]);
  }
  return windows;
}
