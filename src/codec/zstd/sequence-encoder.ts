import { BitWriter, frameMemory } from './bit-writer.js';
import * as format from './format.js';
import { codingCost, COST_OF_BIT, EncodingTable, normalize, writeDistribution } from './fse-encoder.js';
import { sequenceStore } from './sequence-store.js';
import { lazily } from './workspace.js';

// V8 folds a module's own constants into its loops, but loads imported ones at every use.
const { LITERAL_LENGTH_CODES, MATCH_LENGTH_CODES, LONG_SEQUENCE_COUNT, SEQUENCE_FIELDS, TableMode } = format;

/** From this length on, a native copy pays for its call. */
const LONG_COPY = 256;

/** The code of each of the first `size` lengths. Beyond them, each code covers one power of two. */
function codesByLength(codes: Int32Array, size: number): Uint8Array {
  return Uint8Array.from({ length: size }, (_, length) => codes.findLastIndex((entry) => entry >> 8 <= length));
}

const workspace = lazily(() => ({
  literalCodes: codesByLength(LITERAL_LENGTH_CODES, 64),
  matchCodes: codesByLength(MATCH_LENGTH_CODES, 131),
  literalCounts: new Int32Array(SEQUENCE_FIELDS[0].maxSymbol + 1),
  offsetCounts: new Int32Array(SEQUENCE_FIELDS[1].maxSymbol + 1),
  matchCounts: new Int32Array(SEQUENCE_FIELDS[2].maxSymbol + 1),
  literalTable: new EncodingTable(),
  offsetTable: new EncodingTable(),
  matchTable: new EncodingTable(),
  distribution: format.newDistribution(),
}));

/** The code of a number of literals. */
export function literalLengthCode(length: number): number {
  return length < 64 ? workspace().literalCodes[length] : 50 - Math.clz32(length);
}

/** The code of a match's length. */
export function matchLengthCode(length: number): number {
  return length < 131 ? workspace().matchCodes[length] : 67 - Math.clz32(length - 3);
}

/**
 * Turns the `size` numbers of the match list into sequences in place, counts their codes, and gathers the literals of
 * the `sourceLength` bytes. Returns the number of literals. A sequence is its literal length and its match length, each
 * as `extra value << 11 | code << 5 | extra bits`, and its offset value.
 */
export function makeSequences(size: number, sourceLength: number): number {
  const { source, literals, matches } = sequenceStore();
  const { literalCounts, offsetCounts, matchCounts } = workspace();
  literalCounts.fill(0);
  offsetCounts.fill(0);
  matchCounts.fill(0);
  let firstOffset = 1;
  let secondOffset = 4;
  let thirdOffset = 8;
  let anchor = 0;
  let gathered = 0;
  for (let i = 0; i < size; i = (i + 3) | 0) {
    const start = matches[i];
    const end = matches[(i + 1) | 0];
    const offset = matches[(i + 2) | 0];
    const literalLength = (start - anchor) | 0;
    if (literalLength < LONG_COPY) {
      let done = 0;
      do {
        literals.view.setInt32((gathered + done) | 0, source.view.getInt32((anchor + done) | 0, true), true);
        literals.view.setInt32((gathered + done + 4) | 0, source.view.getInt32((anchor + done + 4) | 0, true), true);
        done = (done + 8) | 0;
      } while (done < literalLength);
    } else {
      literals.bytes.set(source.bytes.subarray(anchor, start), gathered);
    }
    gathered = (gathered + literalLength) | 0;
    anchor = end;

    // Without literals the latest offset cannot recur, so the repeat codes shift down by one.
    const shift = (literalLength - 1) >>> 31;
    let offsetValue = 1;
    if (offset !== firstOffset || shift !== 0) {
      if (offset === secondOffset) {
        offsetValue = 2 - shift;
      } else {
        offsetValue = offset === thirdOffset ? 3 - shift : (offset + 3) | 0;
        thirdOffset = secondOffset;
      }
      secondOffset = firstOffset;
      firstOffset = offset;
    }

    const matchLength = (end - start) | 0;
    const literalCode = literalLengthCode(literalLength);
    const matchCode = matchLengthCode(matchLength);
    const offsetCode = 31 - Math.clz32(offsetValue);
    literalCounts[literalCode] = (literalCounts[literalCode] + 1) | 0;
    matchCounts[matchCode] = (matchCounts[matchCode] + 1) | 0;
    offsetCounts[offsetCode] = (offsetCounts[offsetCode] + 1) | 0;
    matches[i] = packLength(literalLength, literalCode, LITERAL_LENGTH_CODES[literalCode]);
    matches[(i + 1) | 0] = packLength(matchLength, matchCode, MATCH_LENGTH_CODES[matchCode]);
    matches[(i + 2) | 0] = offsetValue;
  }
  literals.bytes.set(source.bytes.subarray(anchor, sourceLength), gathered);
  return gathered + sourceLength - anchor;
}

function packLength(length: number, code: number, range: number): number {
  return ((length - (range >> 8)) << 11) | (code << 5) | (range & 31);
}

/** Picks the cheapest table for a field, builds it, notes its mode, and returns the position after its description. */
function writeTable(
  field: format.SequenceField,
  counts: Int32Array,
  table: EncodingTable,
  total: number,
  modesAt: number,
  at: number,
): number {
  const { bytes } = frameMemory();
  const { distribution } = workspace();
  const onlySymbol = counts.indexOf(total);
  let mode: number = TableMode.rle;
  let end = at + 1;
  if (onlySymbol >= 0) {
    format.setSingleSymbol(distribution, onlySymbol);
    bytes[at] = onlySymbol;
  } else {
    mode = TableMode.compressed;
    normalize(distribution, counts, total, field.maxLog);
    end = writeDistribution(distribution, at);
  }
  if (codingCost(field.predefined, counts) <= codingCost(distribution, counts) + (end - at) * 8 * COST_OF_BIT) {
    table.build(field.predefined);
    return at;
  }
  table.build(distribution);
  bytes[modesAt] |= mode << (6 - 2 * field.index);
  return end;
}

/** Writes the sequences, last first, at `at` of the frame, and returns the position after them. */
function writeStream(size: number, at: number): number {
  const { view } = frameMemory();
  const { matches: sequences } = sequenceStore();
  const { literalTable, offsetTable, matchTable } = workspace();
  let i = (size - 3) | 0;
  let literal = sequences[i];
  let match = sequences[i + 1];
  let offsetValue = sequences[i + 2];
  let offsetCode = 31 - Math.clz32(offsetValue);
  let literalState = literalTable.lastState((literal >> 5) & 63);
  let matchState = matchTable.lastState((match >> 5) & 63);
  let offsetState = offsetTable.lastState(offsetCode);
  let pending = 0;
  let bits = 0;
  at |= 0;
  // At most 7 bits are pending after a store, and the word must never hold more than 31.
  for (;;) {
    pending |= (literal >> 11) << bits;
    bits = (bits + (literal & 31)) | 0;
    if (bits + (match & 31) + offsetCode > 31) {
      view.setInt32(at, pending, true);
      at = (at + (bits >> 3)) | 0;
      pending = (pending >> (bits & 24)) | ((match >> 11) << (bits & 7));
      bits = ((bits & 7) + (match & 31)) | 0;
      view.setInt32(at, pending, true);
      at = (at + (bits >> 3)) | 0;
      pending >>= bits & 24;
      bits &= 7;
    } else {
      pending |= (match >> 11) << bits;
      bits = (bits + (match & 31)) | 0;
    }
    pending |= (offsetValue ^ (1 << offsetCode)) << bits;
    bits = (bits + offsetCode) | 0;
    view.setInt32(at, pending, true);
    at = (at + (bits >> 3)) | 0;
    pending >>= bits & 24;
    bits &= 7;
    if (i === 0) break;

    i = (i - 3) | 0;
    literal = sequences[i];
    match = sequences[(i + 1) | 0];
    offsetValue = sequences[(i + 2) | 0];
    offsetCode = 31 - Math.clz32(offsetValue);
    const offsetBits = offsetTable.bitsFor(offsetState, offsetCode);
    pending |= (offsetState & ~(-1 << offsetBits)) << bits;
    bits = (bits + offsetBits) | 0;
    offsetState = offsetTable.stateBefore(offsetState, offsetCode, offsetBits);
    const matchBits = matchTable.bitsFor(matchState, (match >> 5) & 63);
    pending |= (matchState & ~(-1 << matchBits)) << bits;
    bits = (bits + matchBits) | 0;
    matchState = matchTable.stateBefore(matchState, (match >> 5) & 63, matchBits);
    if (bits > 22) {
      view.setInt32(at, pending, true);
      at = (at + 2) | 0;
      pending >>= 16;
      bits = (bits - 16) | 0;
    }
    const literalBits = literalTable.bitsFor(literalState, (literal >> 5) & 63);
    pending |= (literalState & ~(-1 << literalBits)) << bits;
    bits = (bits + literalBits) | 0;
    literalState = literalTable.stateBefore(literalState, (literal >> 5) & 63, literalBits);
    view.setInt32(at, pending, true);
    at = (at + (bits >> 3)) | 0;
    pending >>= bits & 24;
    bits &= 7;
  }
  const writer = new BitWriter(at, pending, bits);
  writer.write(matchState, matchTable.log);
  writer.write(offsetState, offsetTable.log);
  writer.write(literalState, literalTable.log);
  return writer.finishWithMark();
}

/** Writes what {@link makeSequences} made as a section at `at` of the frame, and returns the position after it. */
export function writeSequences(size: number, at: number): number {
  const { bytes, view } = frameMemory();
  const { literalCounts, offsetCounts, matchCounts, literalTable, offsetTable, matchTable } = workspace();
  const count = (size / 3) | 0;
  if (count < 128) {
    bytes[at++] = count;
    if (count === 0) return at;
  } else if (count < LONG_SEQUENCE_COUNT) {
    view.setUint16(at, 0x8000 + count);
    at += 2;
  } else {
    view.setInt32(at, ((count - LONG_SEQUENCE_COUNT) << 8) | 0xff, true);
    at += 3;
  }
  bytes[at] = 0;
  let end = writeTable(SEQUENCE_FIELDS[0], literalCounts, literalTable, count, at, at + 1);
  end = writeTable(SEQUENCE_FIELDS[1], offsetCounts, offsetTable, count, at, end);
  end = writeTable(SEQUENCE_FIELDS[2], matchCounts, matchTable, count, at, end);
  return writeStream(size, end);
}
