// The constants of RFC 8878 that both directions need.
import type { BtrfsError } from '../../base/errors.js';
import { damaged as damagedStream } from '../staging.js';

/** The first four bytes of a frame, little-endian. */
export const FRAME_MAGIC = 0xfd2fb528;
/** The flag of a frame whose window is its content size. */
export const SINGLE_SEGMENT = 0x20;
/** The most that a block holds, before or after decoding. */
export const MAX_BLOCK_SIZE = 128 * 1024;
/** The bytes before a block's content. */
export const BLOCK_HEADER_SIZE = 3;
/** The longest Huffman code, in bits. */
export const MAX_CODE_LENGTH = 11;
/** The largest FSE table for Huffman weights, as a power of two. */
export const MAX_WEIGHT_LOG = 6;
/** The smallest FSE table that can be described, as a power of two. */
export const MIN_TABLE_LOG = 5;
/** The bytes that give the sizes of the first three of four Huffman streams. */
export const JUMP_TABLE_SIZE = 6;
/** From this many sequences on, their number takes three bytes. */
export const LONG_SEQUENCE_COUNT = 0x7f00;

/** How a block is stored. */
export const BlockType = { raw: 0, rle: 1, compressed: 2 } as const;
/** How the literals of a block are stored. */
export const LiteralsType = { raw: 0, rle: 1, compressed: 2, treeless: 3 } as const;
/** Where the FSE table of a sequence field comes from. */
export const TableMode = { predefined: 0, rle: 1, compressed: 2, repeat: 3 } as const;

/** A normalised distribution: `shares` add up to `2 ** log`, with -1 counting as one. */
export interface Distribution {
  readonly shares: Int16Array;
  log: number;
  symbolCount: number;
}

/** One of the three fields of a sequence. */
export interface SequenceField {
  /** Its place among the tables of a block. */
  readonly index: number;
  readonly maxLog: number;
  readonly maxSymbol: number;
  readonly predefined: Distribution;
}

function distribution(log: number, shares: number[]): Distribution {
  return { log, shares: Int16Array.from(shares), symbolCount: shares.length };
}

function times(count: number, value: number): number[] {
  return new Array<number>(count).fill(value);
}

/** Literal length, offset and match length, in the order of their tables in a block. */
export const SEQUENCE_FIELDS: readonly SequenceField[] = [
  {
    index: 0,
    maxLog: 9,
    maxSymbol: 35,
    predefined: distribution(6, [
      4,
      3,
      ...times(11, 2),
      1,
      1,
      1,
      ...times(9, 2),
      3,
      2,
      ...times(5, 1),
      ...times(4, -1),
    ]),
  },
  {
    index: 1,
    maxLog: 8,
    maxSymbol: 31,
    predefined: distribution(5, [...times(6, 1), 2, 2, 2, ...times(15, 1), ...times(5, -1)]),
  },
  {
    index: 2,
    maxLog: 9,
    maxSymbol: 52,
    predefined: distribution(6, [1, 4, 3, ...times(6, 2), ...times(37, 1), ...times(7, -1)]),
  },
];

/** The ranges of the codes adjoin, so their widths give their baselines. */
function lengthCodes(first: number, extraBits: number[]): Int32Array {
  let baseline = first;
  return Int32Array.from(extraBits, (bits) => {
    const entry = (baseline << 8) | bits;
    baseline += 1 << bits;
    return entry;
  });
}

const LONG_CODE_BITS = [7, 8, 9, 10, 11, 12, 13, 14, 15, 16];
/** For each literal length code, `baseline << 8 | extra bits`. */
export const LITERAL_LENGTH_CODES = lengthCodes(0, [...times(16, 0), 1, 1, 1, 1, 2, 2, 3, 3, 4, 6, ...LONG_CODE_BITS]);
/** For each match length code, `baseline << 8 | extra bits`. */
export const MATCH_LENGTH_CODES = lengthCodes(3, [...times(32, 0), 1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5, ...LONG_CODE_BITS]);

/** The index of the highest set bit. */
export function highestBit(value: number): number {
  return 31 - Math.clz32(value);
}

/** Fills `symbols` with the symbol of each state of an FSE table. */
export function spreadSymbols({ shares, log, symbolCount }: Distribution, symbols: Uint8Array): void {
  const size = 1 << log;
  let free = size;
  for (let symbol = 0; symbol < symbolCount; symbol++) if (shares[symbol] < 0) symbols[--free] = symbol;
  const step = (size >> 1) + (size >> 3) + 3;
  let state = 0;
  for (let symbol = 0; symbol < symbolCount; symbol++) {
    for (let left = shares[symbol]; left > 0; left--) {
      symbols[state] = symbol;
      do state = (state + step) & (size - 1);
      while (state >= free);
    }
  }
}

/** An empty distribution with room for any alphabet of the format. */
export function newDistribution(): Distribution {
  return distribution(0, times(64, 0));
}

/** Makes `target` the distribution of a field that has one value, and so costs no bits. */
export function setSingleSymbol(target: Distribution, symbol: number): void {
  target.shares.fill(0)[symbol] = 1;
  target.log = 0;
  target.symbolCount = symbol + 1;
}

/** The error for input that breaks the format. */
export function damaged(cause: string): BtrfsError {
  return damagedStream('zstd', cause);
}
