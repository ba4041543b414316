// The geometry of chunks: which stripe holds an address, and where. Every stripe of a chunk is laid out alike.

import type { Range } from '../base/range-list.js';
import { alignDown, alignUp } from '../base/size.js';
import { type Chunk, dataStripeCount, STRIPE_LENGTH, stripeSize } from '../format/chunk.js';
import { SUPERBLOCK_OFFSETS } from '../format/superblock.js';

/** How many different pieces of data lie side by side in one row. */
export function dataColumns(chunk: Chunk): number {
  return dataStripeCount(chunk.profile, chunk.stripes.length);
}

/** The addresses that one row covers: 64 KiB for each data column. */
export function rowLength(chunk: Chunk): number {
  return dataColumns(chunk) * STRIPE_LENGTH;
}

export function rowStart(chunk: Chunk, address: number): number {
  return chunk.start + alignDown(address - chunk.start, rowLength(chunk));
}

/** The first row boundary at or after `address`. */
export function rowEnd(chunk: Chunk, address: number): number {
  return chunk.start + alignUp(address - chunk.start, rowLength(chunk));
}

/** Cuts each of `parts`, which follow each other from `address` on, at its first and its last row boundary. */
export function cutAtRows(chunk: Chunk, address: number, parts: readonly Uint8Array[]): Uint8Array[] {
  return parts.flatMap((part) => {
    const first = Math.min(rowEnd(chunk, address) - address, part.length);
    const last = Math.max(rowStart(chunk, address + part.length) - address, first);
    address += part.length;
    return [part.subarray(0, first), part.subarray(first, last), part.subarray(last)].filter(
      ({ length }) => length > 0,
    );
  });
}

/** The data column that holds an address. */
export function columnOf(chunk: Chunk, address: number): number {
  return Math.floor((address - chunk.start) / STRIPE_LENGTH) % dataColumns(chunk);
}

/** The end of the piece that lies together with `address` on the devices. */
export function pieceEnd(chunk: Chunk, address: number): number {
  if (!chunk.profile.striped) return chunk.end;
  return address + STRIPE_LENGTH - ((address - chunk.start) % STRIPE_LENGTH);
}

/** The stripe with a column (data, P, Q) of the parity row that holds `address`. Each row is turned by one more. */
export function stripeOfColumn(chunk: Chunk, address: number, column: number): number {
  return (Math.floor((address - chunk.start) / rowLength(chunk)) + column) % chunk.stripes.length;
}

/** The stripe that holds one copy of an address. */
export function stripeOf(chunk: Chunk, address: number, copy: number): number {
  const { striped, parity, copies } = chunk.profile;
  if (!striped) return copy;
  const column = columnOf(chunk, address);
  return parity > 0 ? stripeOfColumn(chunk, address, column) : column * copies + copy;
}

/** How far into its stripes an address lies. */
export function offsetInStripe(chunk: Chunk, address: number): number {
  const within = address - chunk.start;
  if (!chunk.profile.striped) return within;
  return Math.floor(within / rowLength(chunk)) * STRIPE_LENGTH + (within % STRIPE_LENGTH);
}

/** The address that lies `offset` bytes into a stripe. With parity, that of the row's first column. */
export function addressInStripe(chunk: Chunk, stripe: number, offset: number): number {
  const { striped, parity, copies } = chunk.profile;
  if (!striped) return chunk.start + offset;
  const column = parity > 0 ? 0 : Math.floor(stripe / copies);
  const row = Math.floor(offset / STRIPE_LENGTH);
  return chunk.start + row * rowLength(chunk) + column * STRIPE_LENGTH + (offset % STRIPE_LENGTH);
}

/** The addresses of a chunk that lie over the 64 KiB at `place` of any device. With parity, they are whole rows. */
function rangesOver(chunk: Chunk, place: number): Range[] {
  const ranges: Range[] = [];
  chunk.stripes.forEach(({ offset }, stripe) => {
    const end = Math.min(place - offset + STRIPE_LENGTH, stripeSize(chunk));
    for (let at = Math.max(place - offset, 0); at < end;) {
      const start = addressInStripe(chunk, stripe, at);
      const length = Math.min(end - at, pieceEnd(chunk, start) - start);
      if (chunk.profile.parity === 0) ranges.push({ start, end: start + length });
      else ranges.push({ start: rowStart(chunk, start), end: rowEnd(chunk, start + 1) });
      at += length;
    }
  });
  return ranges;
}

/** The addresses of a chunk that lie over a superblock copy, and so must never be allocated. They may overlap. */
export function superblockRanges(chunk: Chunk): Range[] {
  return SUPERBLOCK_OFFSETS.flatMap((offset) => rangesOver(chunk, offset));
}

/**
 * The addresses of a chunk that lie before the first superblock, on a device or as logical addresses. Only old volumes
 * have any. A boot loader may live there, and the address 0 stands for "none", so they are never allocated. Unlike
 * those over a superblock, they may be in use already. They may overlap.
 */
export function bootAreaRanges(chunk: Chunk): Range[] {
  const [limit] = SUPERBLOCK_OFFSETS;
  const ranges = rangesOver(chunk, 0);
  if (chunk.start < limit) ranges.push({ start: chunk.start, end: Math.min(limit, chunk.end) });
  return ranges;
}
