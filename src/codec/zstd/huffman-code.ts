import { chooseLengths } from '../code-lengths.js';
import { BitWriter, frameMemory } from './bit-writer.js';
import { MAX_CODE_LENGTH, MAX_WEIGHT_LOG, newDistribution } from './format.js';
import { EncodingTable, normalize, writeDistribution } from './fse-encoder.js';
import { lazily } from './workspace.js';

const MAX_DIRECT_WEIGHTS = 128;
const MAX_COMPRESSED_WEIGHTS_SIZE = 127;

const workspace = lazily(() => ({
  lengths: new Uint8Array(256),
  codesOfLength: new Int32Array(MAX_CODE_LENGTH + 1),
  nextCode: new Int32Array(MAX_CODE_LENGTH + 1),
  weights: new Uint8Array(257),
  weightCounts: new Int32Array(MAX_CODE_LENGTH + 1),
  distribution: newDistribution(),
  weightTable: new EncodingTable(),
}));

/**
 * Fills `codes` with `code << 8 | length` for each byte value, or 0 where its count is 0. Two or more must occur.
 * Returns the bits that the counted bytes take.
 */
export function buildHuffmanCode(counts: Int32Array, codes: Int32Array): number {
  const { lengths, codesOfLength, nextCode } = workspace();
  chooseLengths(counts, MAX_CODE_LENGTH, lengths);
  codesOfLength.fill(0);
  for (let symbol = 0; symbol < 256; symbol++) codesOfLength[lengths[symbol]]++;
  for (let length = MAX_CODE_LENGTH, code = 0; length > 0; length--) {
    nextCode[length] = code;
    code = (code + codesOfLength[length]) >> 1;
  }
  let bits = 0;
  for (let symbol = 0; symbol < 256; symbol++) {
    const length = lengths[symbol];
    codes[symbol] = length && (nextCode[length]++ << 8) | length;
    bits += length * counts[symbol];
  }
  return bits;
}

/** Returns the position after the weights, or -1 if they are all alike, which FSE cannot say. */
function writeCompressedWeights(count: number, at: number): number {
  const { weights, weightCounts, distribution, weightTable } = workspace();
  weightCounts.fill(0);
  for (let i = 0; i < count; i++) weightCounts[weights[i]]++;
  if (weightCounts[weights[0]] === count) return -1;
  normalize(distribution, weightCounts, count, MAX_WEIGHT_LOG);
  weightTable.build(distribution);
  const writer = new BitWriter(writeDistribution(distribution, at));
  let later = weightTable.lastState(weights[count - 1]);
  let earlier = weightTable.lastState(weights[count - 2]);
  for (let i = count - 3; i >= 0; i--) {
    const bits = weightTable.bitsFor(later, weights[i]);
    writer.write(later, bits);
    const state = weightTable.stateBefore(later, weights[i], bits);
    later = earlier;
    earlier = state;
  }
  writer.write(later, weightTable.log);
  writer.write(earlier, weightTable.log);
  return writer.finishWithMark();
}

/** Describes `codes` at `at` of the frame. Returns the position after it, or -1 if the format has no way to. */
export function writeHuffmanTree(codes: Int32Array, at: number): number {
  const { bytes } = frameMemory();
  const { weights } = workspace();
  let longest = 0;
  // The weight of the last symbol is implied, so its index is the number of weights to store.
  let count = 0;
  for (let symbol = 0; symbol < 256; symbol++) {
    longest = Math.max(longest, codes[symbol] & 0xff);
    if (codes[symbol] !== 0) count = symbol;
  }
  for (let symbol = 0; symbol < count; symbol++)
    weights[symbol] = codes[symbol] && longest + 1 - (codes[symbol] & 0xff);
  weights[count] = 0;

  const directSize = (count + 1) >> 1;
  const fitsDirect = count <= MAX_DIRECT_WEIGHTS;
  const end = writeCompressedWeights(count, at + 1);
  if (end >= 0 && end - at - 1 <= (fitsDirect ? directSize : MAX_COMPRESSED_WEIGHTS_SIZE)) {
    bytes[at] = end - at - 1;
    return end;
  }
  if (!fitsDirect) return -1;
  bytes[at] = 127 + count;
  for (let i = 0; i < directSize; i++) bytes[at + 1 + i] = (weights[2 * i] << 4) | weights[2 * i + 1];
  return at + 1 + directSize;
}
