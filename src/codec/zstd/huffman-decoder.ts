import { bitsAt, BLOCK_START, blockMemory, endMarkOf } from './bit-reader.js';
import { damaged, highestBit, JUMP_TABLE_SIZE, MAX_CODE_LENGTH, MAX_WEIGHT_LOG, newDistribution } from './format.js';
import { buildDecodingTable, readDistribution } from './fse-decoder.js';
import { lazily } from './workspace.js';

const INDEX_SHIFT = 32 - MAX_CODE_LENGTH;
const MAX_STORED_WEIGHTS = 255;
/** The literals that one call takes from each of four streams. */
const BATCH = 128;

const workspace = lazily(() => ({
  weights: new Uint8Array(256),
  distribution: newDistribution(),
  weightTable: new Int32Array(1 << MAX_WEIGHT_LOG),
  nextIndex: new Int32Array(MAX_CODE_LENGTH + 1),
  /** Where each of four streams is, between batches. */
  positions: new Int32Array(4),
}));

/** Room for a decoding table: `symbol << 8 | code length`, indexed by as many bits as the longest possible code. */
export function newHuffmanTable(): Uint16Array {
  return new Uint16Array(1 << MAX_CODE_LENGTH);
}

/** Two FSE states take turns until one reads past the start of the stream. Returns the number of weights. */
function readCompressedWeights(start: number, end: number): number {
  const { view } = blockMemory();
  const { weights, distribution, weightTable } = workspace();
  const streamStart = readDistribution(distribution, start, end, MAX_WEIGHT_LOG, MAX_CODE_LENGTH);
  buildDecodingTable(distribution, weightTable, 0);
  const { log } = distribution;
  let position = endMarkOf(streamStart, end) - 2 * log;
  if (position < streamStart * 8) throw damaged('the Huffman weights are cut short');
  let current = weightTable[bitsAt(view, position + log, log)];
  let other = weightTable[bitsAt(view, position, log)];
  for (let count = 0; count + 2 <= MAX_STORED_WEIGHTS;) {
    weights[count++] = current >> 8;
    position -= current & 0xff;
    if (position < streamStart * 8) {
      weights[count++] = other >> 8;
      return count;
    }
    const updated = weightTable[(current >> 16) + bitsAt(view, position, current & 0xff)];
    current = other;
    other = updated;
  }
  throw damaged('there are too many Huffman weights');
}

function buildTable(table: Uint16Array, storedWeights: number): void {
  const { weights, nextIndex } = workspace();
  let total = 0;
  for (let symbol = 0; symbol < storedWeights; symbol++) total += (1 << weights[symbol]) >> 1;
  const longest = highestBit(total) + 1;
  const rest = (1 << longest) - total;
  if (total === 0 || longest > MAX_CODE_LENGTH || (rest & (rest - 1)) !== 0) {
    throw damaged('the Huffman weights do not make a code');
  }
  weights[storedWeights] = highestBit(rest) + 1;

  const unit = 1 << (MAX_CODE_LENGTH - longest);
  nextIndex.fill(0);
  for (let symbol = 0; symbol <= storedWeights; symbol++) nextIndex[weights[symbol]]++;
  for (let weight = 1, index = 0; weight <= longest; weight++) {
    const entries = nextIndex[weight] * (unit << (weight - 1));
    nextIndex[weight] = index;
    index += entries;
  }
  for (let symbol = 0; symbol <= storedWeights; symbol++) {
    const weight = weights[symbol];
    if (weight === 0) continue;
    const entry = (symbol << 8) | (longest + 1 - weight);
    const first = nextIndex[weight];
    const after = (nextIndex[weight] += unit << (weight - 1));
    for (let index = first; index < after; index++) table[index] = entry;
  }
}

/** Reads the tree description at `start` of the block into `table`, and returns the position after it. */
export function readHuffmanTable(table: Uint16Array, start: number, end: number): number {
  const { bytes } = blockMemory();
  const { weights } = workspace();
  const header = bytes[start];
  const directCount = header - 127;
  const after = start + 1 + (directCount > 0 ? (directCount + 1) >> 1 : header);
  if (after > end) throw damaged('a Huffman tree is cut short');
  for (let i = 0; i < directCount; i++) weights[i] = (bytes[start + 1 + (i >> 1)] >> (i & 1 ? 0 : 4)) & 15;
  buildTable(table, directCount > 0 ? directCount : readCompressedWeights(start + 1, after));
  return after;
}

/** The 25 or more bits below `position`, at the top of a word. */
function bitsBelow(view: DataView, position: number): number {
  return view.getInt32((position - 25) >> 3, true) << ((0 - position) & 7);
}

/** Decodes two literals to `at`, and returns the new position. */
function decodePair(view: DataView, table: Uint16Array, position: number, target: DataView, at: number): number {
  const word = bitsBelow(view, position);
  const first = table[word >>> INDEX_SHIFT];
  const second = table[(word << first) >>> INDEX_SHIFT];
  target.setUint16(at, (first >> 8) | (second & 0xff00), true);
  return (position - ((first + second) & 0xff)) | 0;
}

/** Decodes the literals `at` to `atEnd`, which must use up the stream that begins at byte `start`. */
function finishStream(
  table: Uint16Array,
  start: number,
  position: number,
  target: DataView,
  at: number,
  atEnd: number,
) {
  const { view } = blockMemory();
  for (; at < atEnd && position >= start * 8; at++) {
    const entry = table[bitsBelow(view, position) >>> INDEX_SHIFT];
    target.setUint8(at, entry >> 8);
    position -= entry & 0xff;
  }
  if (position !== start * 8) throw damaged('a Huffman stream does not end with its literals');
}

/** Decodes `count` literals to `at` from the single stream between `start` and `end` of the block. */
export function decodeOneStream(
  table: Uint16Array,
  start: number,
  end: number,
  target: DataView,
  at: number,
  count: number,
): void {
  finishStream(table, start, endMarkOf(start, end), target, at, at + count);
}

/** As {@link decodeOneStream} for four streams, side by side so that their table look-ups overlap. */
export function decodeFourStreams(
  table: Uint16Array,
  start: number,
  end: number,
  target: DataView,
  at: number,
  count: number,
): void {
  const { view } = blockMemory();
  const { positions } = workspace();
  const starts = [start + JUMP_TABLE_SIZE];
  for (let i = 0; i < 3; i++) starts.push(starts[i] + view.getUint16(start + 2 * i, true));
  starts.push(end);
  const quarter = (count + 3) >> 2;
  if (starts[3] >= end || 3 * quarter > count) throw damaged('four Huffman streams do not fit their section');
  for (let i = 0; i < 4; i++) positions[i] = endMarkOf(starts[i], starts[i + 1]);
  const pairsEnd = at + ((count - 3 * quarter) & ~1);
  let next = at;
  // A stream that overruns is stopped before it leaves the padding, and is reported when it is finished.
  while (next < pairsEnd && Math.min(positions[0], positions[1], positions[2], positions[3]) >= BLOCK_START * 8) {
    const batchEnd = Math.min(next + BATCH, pairsEnd);
    decodeBatch(table, target, next, batchEnd, quarter);
    next = batchEnd;
  }
  for (let i = 0; i < 4; i++) {
    finishStream(table, starts[i], positions[i], target, next + i * quarter, at + Math.min((i + 1) * quarter, count));
  }
}

/** Decodes the literals `at` to `atEnd` from the first stream, and as many from the others, each `quarter` further on. */
function decodeBatch(table: Uint16Array, target: DataView, at: number, atEnd: number, quarter: number): void {
  const { view } = blockMemory();
  const { positions } = workspace();
  let position1 = positions[0];
  let position2 = positions[1];
  let position3 = positions[2];
  let position4 = positions[3];
  for (let next = at | 0; next < atEnd; next = (next + 2) | 0) {
    position1 = decodePair(view, table, position1, target, next);
    position2 = decodePair(view, table, position2, target, (next + quarter) | 0);
    position3 = decodePair(view, table, position3, target, (next + (quarter << 1)) | 0);
    position4 = decodePair(view, table, position4, target, (next + quarter + (quarter << 1)) | 0);
  }
  positions[0] = position1;
  positions[1] = position2;
  positions[2] = position3;
  positions[3] = position4;
}
