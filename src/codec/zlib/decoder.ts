import * as matches from '../matches.js';
import { checkExtentLength, damaged, deliverOutput, stageInput, staging } from '../staging.js';
import { adler32 } from './adler32.js';
import * as alphabets from './alphabets.js';
import * as tables from './decoding-table.js';

const { input, inputView, output, outputView } = staging;
const { copyMatch } = matches;
const { BlockType, END_OF_BLOCK, HEADER_ORDER, LITERAL_SYMBOLS, DISTANCE_SYMBOLS, REPEAT_SYMBOL } = alphabets;
const { LITERAL, LINK, END, INVALID, allocateTable, buildTable, meaningOf } = tables;

const LITERAL_ROOT_BITS = 11;
const DISTANCE_ROOT_BITS = 9;
const HEADER_ROOT_BITS = 7;
const LITERAL_MASK = (1 << LITERAL_ROOT_BITS) - 1;
const DISTANCE_MASK = (1 << DISTANCE_ROOT_BITS) - 1;
const CUT_SHORT = 'the stream is cut short';

const literalMeanings = new Int32Array(288).fill(INVALID);
const distanceMeanings = new Int32Array(32).fill(INVALID);
const literalTable = allocateTable(LITERAL_ROOT_BITS, literalMeanings.length);
const distanceTable = allocateTable(DISTANCE_ROOT_BITS, distanceMeanings.length);
const headerTable = new Int32Array(1 << HEADER_ROOT_BITS);
const headerLengths = new Uint8Array(HEADER_ORDER.length);
const codeLengths = new Uint8Array(LITERAL_SYMBOLS + DISTANCE_SYMBOLS);

/** The next bit of the staged input, and the end of that input in bits. */
let bitPosition = 0;
let bitEnd = 0;
/** Whether the tables hold the fixed codes: a run of tiny fixed blocks must not build them each time. */
let tablesAreFixed = false;

function describeSymbols(): void {
  for (let byte = 0; byte < END_OF_BLOCK; byte++) literalMeanings[byte] = (byte << 16) | LITERAL;
  literalMeanings[END_OF_BLOCK] = END;
  alphabets.LENGTH_BASES.forEach((base, i) => {
    literalMeanings[END_OF_BLOCK + 1 + i] = meaningOf(base, alphabets.LENGTH_EXTRA_BITS[i]);
  });
  alphabets.DISTANCE_BASES.forEach((base, i) => {
    distanceMeanings[i] = meaningOf(base, alphabets.DISTANCE_EXTRA_BITS[i]);
  });
}

/** At least 25 bits from `position`, first bit lowest. */
function peek(position: number): number {
  return inputView.getInt32(position >> 3, true) >> (position & 7);
}

function readBits(count: number): number {
  if (bitPosition + count > bitEnd) throw damaged('zlib', CUT_SHORT);
  const bits = peek(bitPosition) & ((1 << count) - 1);
  bitPosition += count;
  return bits;
}

function readBytes(count: number): number {
  const start = (bitPosition + 7) >> 3;
  bitPosition = 8 * (start + count);
  if (bitPosition > bitEnd) throw damaged('zlib', CUT_SHORT);
  return start;
}

function useCodes(literalLengths: Uint8Array, distanceLengths: Uint8Array): void {
  tablesAreFixed = false;
  buildTable(literalTable, LITERAL_ROOT_BITS, literalLengths, literalMeanings);
  buildTable(distanceTable, DISTANCE_ROOT_BITS, distanceLengths, distanceMeanings);
  tablesAreFixed = literalLengths === alphabets.FIXED_LITERAL_LENGTHS;
}

function readDynamicCodes(): void {
  const literals = readBits(5) + END_OF_BLOCK + 1;
  const distances = readBits(5) + 1;
  const listed = readBits(4) + 4;
  if (literals > LITERAL_SYMBOLS || distances > DISTANCE_SYMBOLS) throw damaged('zlib', 'a block has too many symbols');
  for (let i = 0; i < HEADER_ORDER.length; i++) headerLengths[HEADER_ORDER[i]] = i < listed ? readBits(3) : 0;
  buildTable(headerTable, HEADER_ROOT_BITS, headerLengths, literalMeanings);

  const total = literals + distances;
  for (let i = 0; i < total;) {
    const entry = headerTable[peek(bitPosition) & (headerTable.length - 1)];
    if (entry & INVALID) throw damaged('zlib', 'a block header has an unknown code');
    readBits(entry & 31);
    const symbol = entry >> 16;
    if (symbol < REPEAT_SYMBOL) {
      codeLengths[i++] = symbol;
      continue;
    }
    const kind = symbol - REPEAT_SYMBOL;
    const end = i + alphabets.RUN_BASES[kind] + readBits(alphabets.RUN_EXTRA_BITS[kind]);
    if (end > total || (kind === 0 && i === 0)) throw damaged('zlib', 'a block header has a misplaced repeat');
    for (const length = kind === 0 ? codeLengths[i - 1] : 0; i < end; i++) codeLengths[i] = length;
  }
  if (codeLengths[END_OF_BLOCK] === 0) throw damaged('zlib', 'a block has no code for its end');
  useCodes(codeLengths.subarray(0, literals), codeLengths.subarray(literals, total));
}

function copyStoredBlock(to: number, limit: number): number {
  const header = readBytes(4);
  const length = inputView.getUint16(header, true);
  if ((length ^ inputView.getUint16(header + 2, true)) !== 0xffff) {
    throw damaged('zlib', 'the two lengths of a stored block disagree');
  }
  const start = readBytes(length);
  output.set(input.subarray(start, start + Math.min(length, limit - to)), to);
  return to + length;
}

/** Decodes until the block ends or the output passes `limit`, and returns where the output ends. */
function decodeSymbols(to: number, limit: number): number {
  const end = bitEnd | 0;
  let position = bitPosition | 0;
  while (to <= limit && position <= end) {
    let bits = peek(position);
    let entry = literalTable[bits & LITERAL_MASK];
    if (entry & LITERAL) {
      // Two codes of the root table always fit in one peek.
      output[to++] = entry >> 16;
      position += entry & 31;
      entry = literalTable[(bits >> entry) & LITERAL_MASK];
      if (entry & LITERAL) {
        output[to++] = entry >> 16;
        position += entry & 31;
        continue;
      }
      bits = peek(position);
    }
    if (entry & (LINK | END | INVALID)) {
      if (entry & LINK) entry = literalTable[(entry >> 16) + ((bits & 0x7fff) >> LITERAL_ROOT_BITS)];
      if (entry & INVALID) throw damaged('zlib', 'a literal or length has an unknown code');
      if (entry & (LITERAL | END)) {
        position += entry & 31;
        if (entry & END) break;
        output[to++] = entry >> 16;
        continue;
      }
    }
    // A shift takes only the low five bits of its count, which is why the entry's fields need no mask here.
    const length = (entry >> 16) + ((bits & ~(-1 << entry)) >> ((entry >> 8) & 15));
    position += entry & 31;

    bits = peek(position);
    entry = distanceTable[bits & DISTANCE_MASK];
    if (entry & (LINK | INVALID)) {
      if (entry & LINK) entry = distanceTable[(entry >> 16) + ((bits & 0x7fff) >> DISTANCE_ROOT_BITS)];
      if (entry & INVALID) throw damaged('zlib', 'a distance has an unknown code');
      // A long code with its extra bits can be more than one peek holds.
      bits = (bits & 0xffff) | (peek(position + 16) << 16);
    }
    const distance = (entry >> 16) + ((bits & ~(-1 << entry)) >> ((entry >> 8) & 15));
    position += entry & 31;
    if (distance > to) throw damaged('zlib', 'a match starts before the data');
    copyMatch(to, distance, length);
    to += length;
  }
  if (position > end) throw damaged('zlib', CUT_SHORT);
  bitPosition = position;
  return to;
}

function decodeBlock(to: number, limit: number): number {
  const type = readBits(2);
  if (type === BlockType.stored) return copyStoredBlock(to, limit);
  if (type === BlockType.dynamic) readDynamicCodes();
  else if (type !== BlockType.fixed) throw damaged('zlib', 'a block has an unknown type');
  else if (!tablesAreFixed) useCodes(alphabets.FIXED_LITERAL_LENGTHS, alphabets.FIXED_DISTANCE_LENGTHS);
  return decodeSymbols(to, limit);
}

function readStreamHeader(): void {
  const header = inputView.getUint16(readBytes(2));
  // The method must be DEFLATE, with a window of at most 32 KiB.
  if ((header & 0x8f00) !== 0x0800 || header % 31 !== 0) throw damaged('zlib', 'the header is wrong');
  if (header & 0x20) throw damaged('zlib', 'the stream needs a preset dictionary');
}

/**
 * Decodes a zlib stream until it ends or overflows `destination`, of at most 128 KiB. Returns the length written.
 * Only a stream that fits has its Adler-32 checked.
 */
export function decompressZlib(stream: Uint8Array, destination: Uint8Array): number {
  const limit = destination.length;
  checkExtentLength(limit);
  if (literalMeanings[0] === INVALID) describeSymbols();
  bitPosition = 0;
  bitEnd = 8 * stageInput(stream);
  readStreamHeader();
  let to = 0;
  for (let isLast = false; !isLast && to <= limit;) {
    isLast = readBits(1) === 1;
    to = decodeBlock(to, limit);
  }
  if (to <= limit && inputView.getInt32(readBytes(4)) !== adler32(outputView, to)) {
    throw damaged('zlib', 'the Adler-32 checksum does not match');
  }
  return deliverOutput(Math.min(to, limit), destination);
}
