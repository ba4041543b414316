// Writes blocks to the staged output. Positions there are counted in bits.
import { chooseLengths } from '../code-lengths.js';
import { staging } from '../staging.js';
import * as alphabets from './alphabets.js';
import * as block from './block.js';
import { assignCodes } from './canonical-codes.js';

const { input, output, outputView } = staging;
const { tokens, tokenCounts, tokenSymbols, distanceCounts, LENGTH_BIAS } = block;
const { BlockType, END_OF_BLOCK, LITERAL_SYMBOLS, DISTANCE_SYMBOLS, MAX_CODE_BITS, HEADER_ORDER } = alphabets;
const { REPEAT_SYMBOL, RUN_BASES, RUN_EXTRA_BITS, FIXED_LITERAL_LENGTHS, FIXED_DISTANCE_LENGTHS } = alphabets;
const { LENGTH_BASES, LENGTH_EXTRA_BITS, DISTANCE_BASES, DISTANCE_EXTRA_BITS } = alphabets;

const MAX_HEADER_CODE_BITS = 7;
/** With its 13 extra bits and 7 bits waiting, a distance then fits in one word. */
const MAX_DISTANCE_CODE_BITS = 11;
const MAX_STORED_BYTES = 65535;

const literalCounts = new Int32Array(LITERAL_SYMBOLS);
const literalLengths = new Uint8Array(LITERAL_SYMBOLS);
const distanceLengths = new Uint8Array(DISTANCE_SYMBOLS);
const headerCounts = new Int32Array(HEADER_ORDER.length);
const headerLengths = new Uint8Array(HEADER_ORDER.length);
const listedLengths = new Uint8Array(LITERAL_SYMBOLS + DISTANCE_SYMBOLS);
/** The header's symbols, each under its extra bits. */
const headerRuns = new Uint16Array(listedLengths.length);
const codes = new Uint16Array(FIXED_LITERAL_LENGTHS.length);
/** For each literal and length of a token: its code and extra bits, above 5 bits that count them. */
const tokenCodes = new Int32Array(tokenCounts.length);
/** For each distance symbol: what to add to a distance shifted past the code, the code's length, and all its bits. */
const distanceCodes = new Int32Array(32);
const distanceShifts = new Uint8Array(32);
const distanceWidths = new Uint8Array(32);

/** How a dynamic block describes its codes. */
interface Header {
  literals: number;
  distances: number;
  listed: number;
  runs: number;
  bits: number;
}

/** Writes up to 24 bits, and clears the rest of their last byte. */
function writeBits(position: number, value: number, count: number): number {
  const waiting = output[position >> 3] & ((1 << (position & 7)) - 1);
  outputView.setInt32(position >> 3, waiting | (value << (position & 7)), true);
  return position + count;
}

function weigh(counts: Int32Array, bits: Uint8Array): number {
  let total = 0;
  for (let symbol = 0; symbol < counts.length; symbol++) total += counts[symbol] * bits[symbol];
  return total;
}

function countSymbols(): void {
  literalCounts.fill(0);
  for (let i = 0; i < tokenCounts.length; i++) literalCounts[tokenSymbols[i]] += tokenCounts[i];
  literalCounts[END_OF_BLOCK] = 1;
}

function listRuns(total: number): number {
  headerCounts.fill(0);
  let runs = 0;
  for (let i = 0; i < total;) {
    const length = listedLengths[i];
    let run = 1;
    while (i + run < total && listedLengths[i + run] === length) run++;
    const kind = length > 0 ? 0 : run < RUN_BASES[2] ? 1 : 2;
    const isRun = run >= RUN_BASES[kind] && (length === 0 || (i > 0 && listedLengths[i - 1] === length));
    const extra = isRun ? Math.min(run - RUN_BASES[kind], (1 << RUN_EXTRA_BITS[kind]) - 1) : 0;
    const symbol = isRun ? REPEAT_SYMBOL + kind : length;
    headerRuns[runs++] = (extra << 5) | symbol;
    headerCounts[symbol]++;
    i += isRun ? RUN_BASES[kind] + extra : 1;
  }
  return runs;
}

function planHeader(): Header {
  const literals = literalLengths.findLastIndex((length) => length > 0) + 1;
  const distances = distanceLengths.findLastIndex((length) => length > 0) + 1;
  listedLengths.set(literalLengths);
  listedLengths.set(distanceLengths, literals);
  const runs = listRuns(literals + distances);
  chooseLengths(headerCounts, MAX_HEADER_CODE_BITS, headerLengths);
  const listed = HEADER_ORDER.findLastIndex((symbol) => headerLengths[symbol] > 0) + 1;
  const runBits = weigh(headerCounts, headerLengths) + weigh(headerCounts.subarray(REPEAT_SYMBOL), RUN_EXTRA_BITS);
  return { literals, distances, listed, runs, bits: 14 + 3 * listed + runBits };
}

function writeHeader(position: number, { literals, distances, listed, runs }: Header): number {
  position = writeBits(position, (literals - END_OF_BLOCK - 1) | ((distances - 1) << 5) | ((listed - 4) << 10), 14);
  for (let i = 0; i < listed; i++) position = writeBits(position, headerLengths[HEADER_ORDER[i]], 3);
  assignCodes(headerLengths, codes);
  for (let i = 0; i < runs; i++) {
    const symbol = headerRuns[i] & 31;
    const length = headerLengths[symbol];
    const extraBits = symbol < REPEAT_SYMBOL ? 0 : RUN_EXTRA_BITS[symbol - REPEAT_SYMBOL];
    position = writeBits(position, codes[symbol] | ((headerRuns[i] >> 5) << length), length + extraBits);
  }
  return position;
}

function prepareDistanceCodes(lengths: Uint8Array): void {
  assignCodes(lengths, codes);
  for (let symbol = 0; symbol < DISTANCE_SYMBOLS; symbol++) {
    distanceCodes[symbol] = codes[symbol] - (DISTANCE_BASES[symbol] << lengths[symbol]);
    distanceShifts[symbol] = lengths[symbol];
    distanceWidths[symbol] = lengths[symbol] + DISTANCE_EXTRA_BITS[symbol];
  }
}

function prepareTokenCodes(lengths: Uint8Array): void {
  assignCodes(lengths, codes);
  for (let byte = 0; byte < END_OF_BLOCK; byte++) tokenCodes[byte] = (codes[byte] << 5) | lengths[byte];
  for (let i = END_OF_BLOCK; i < tokenCodes.length; i++) {
    const symbol = tokenSymbols[i];
    const extra = i - LENGTH_BIAS - LENGTH_BASES[symbol - END_OF_BLOCK - 1];
    const width = lengths[symbol] + LENGTH_EXTRA_BITS[symbol - END_OF_BLOCK - 1];
    tokenCodes[i] = ((codes[symbol] | (extra << lengths[symbol])) << 5) | width;
  }
}

function writeTokens(position: number, count: number): number {
  let to = position >> 3;
  let filled = position & 7;
  let bits = output[to] & ((1 << filled) - 1);
  for (let i = 0; i < count; i++) {
    const token = tokens[i];
    const code = tokenCodes[token & 511];
    bits |= (code >> 5) << filled;
    filled += code & 31;
    if (token > 255) {
      outputView.setInt32(to, bits, true);
      to += filled >> 3;
      bits >>= filled & 24;
      const symbol = (token >> 9) & 31;
      bits |= (((token >> 14) << distanceShifts[symbol]) + distanceCodes[symbol]) << (filled & 7);
      filled = (filled & 7) + distanceWidths[symbol];
    }
    outputView.setInt32(to, bits, true);
    to += filled >> 3;
    bits >>= filled & 24;
    filled &= 7;
  }
  return 8 * to + filled;
}

function writeStoredBlock(position: number, start: number, end: number): number {
  const to = (position + 7) >> 3;
  outputView.setInt32(to, (end - start) | (~(end - start) << 16), true);
  output.set(input.subarray(start, end), to + 4);
  return 8 * (to + 4 + end - start);
}

/** Writes the `count` tokens that stand for the staged input `[start, end)`, as the shortest kind of block. */
export function writeBlock(position: number, count: number, start: number, end: number, isLast: boolean): number {
  countSymbols();
  chooseLengths(literalCounts, MAX_CODE_BITS, literalLengths);
  chooseLengths(distanceCounts, MAX_DISTANCE_CODE_BITS, distanceLengths);
  const header = planHeader();
  const dynamicBits = header.bits + weigh(literalCounts, literalLengths) + weigh(distanceCounts, distanceLengths);
  const fixedBits = weigh(literalCounts, FIXED_LITERAL_LENGTHS) + weigh(distanceCounts, FIXED_DISTANCE_LENGTHS);
  const extraBits =
    weigh(literalCounts.subarray(END_OF_BLOCK + 1), LENGTH_EXTRA_BITS) + weigh(distanceCounts, DISTANCE_EXTRA_BITS);

  position = writeBits(position, isLast ? 1 : 0, 1);
  if (end - start <= MAX_STORED_BYTES && 8 * (end - start + 5) <= Math.min(dynamicBits, fixedBits) + extraBits) {
    return writeStoredBlock(writeBits(position, BlockType.stored, 2), start, end);
  }
  const isFixed = fixedBits <= dynamicBits;
  position = writeBits(position, isFixed ? BlockType.fixed : BlockType.dynamic, 2);
  if (!isFixed) position = writeHeader(position, header);
  const lengths = isFixed ? FIXED_LITERAL_LENGTHS : literalLengths;
  prepareDistanceCodes(isFixed ? FIXED_DISTANCE_LENGTHS : distanceLengths);
  prepareTokenCodes(lengths);
  return writeBits(writeTokens(position, count), codes[END_OF_BLOCK], lengths[END_OF_BLOCK]);
}
