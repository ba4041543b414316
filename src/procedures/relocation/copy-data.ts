import { allFinished, forEachLimited } from '../../base/promises.js';
import { MiB } from '../../base/size.js';
import { DataVerifier } from '../../files/data/verified-read.js';
import type { Writer } from '../../files/state.js';
import { dataPerChecksumByte, readChecksums } from '../../space/checksum-tree.js';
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
export async function copyData(writer: Writer, spans: readonly Span[]): Promise<Checksums[]> {
  const { superblock, services } = writer.state;
  const { volume } = writer.space.store;
  const parts = await cutIntoParts(new Cursor(writer.space.trees.checksum), joinNeighbours(spans));
  const buffers: Uint8Array[] = [];
  const copy = async (window: Part[]): Promise<void> => {
    const buffer = buffers.pop() ?? new Uint8Array(WINDOW);
    const start = window[0].to;
    const placeOf = ({ to, length }: Span): Uint8Array => buffer.subarray(to - start, to - start + length);
    await services.pacer.pace();
    await allFinished(
      window.map((part) => volume.read(placeOf(part), part.from, new DataVerifier(superblock, part.from, part.sums))),
    );
    await volume.write(buffer.subarray(0, endOf(window) - start), start);
    buffers.push(buffer);
  };
  await writer.unlocked(forEachLimited(gather(parts), WINDOWS_IN_FLIGHT, copy));
  return parts.flatMap(({ to, sums }) => (sums ? { address: to, sums } : []));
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

async function cutIntoParts(cursor: Cursor, spans: readonly Span[]): Promise<Part[]> {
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
    for (const gap of (await readChecksums(cursor, from, from + length, sums)) ?? []) {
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
