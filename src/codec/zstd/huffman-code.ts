import { BitWriter, frameMemory } from './bit-writer.js';
import { MAX_CODE_LENGTH, MAX_WEIGHT_LOG, newDistribution } from './format.js';
import { EncodingTable, normalize, writeDistribution } from './fse-encoder.js';
import { lazily } from './workspace.js';

const MAX_DIRECT_WEIGHTS = 128;
const MAX_COMPRESSED_WEIGHTS_SIZE = 127;

const workspace = lazily(() => ({
  /** `count << 8 | symbol`, rarest first. */
  sorted: new Int32Array(256),
  nodeCounts: new Int32Array(512),
  parents: new Int32Array(512),
  depths: new Int32Array(512),
  codesOfLength: new Int32Array(MAX_CODE_LENGTH + 1),
  nextCode: new Int32Array(MAX_CODE_LENGTH + 1),
  weights: new Uint8Array(257),
  weightCounts: new Int32Array(MAX_CODE_LENGTH + 1),
  distribution: newDistribution(),
  weightTable: new EncodingTable(),
}));

/** Builds Huffman's tree over the sorted leaves, and counts the leaves at each depth, the too deep ones at the limit. */
function countCodeLengths(leaves: number): void {
  const { sorted, nodeCounts, parents, depths, codesOfLength } = workspace();
  const root = 2 * leaves - 2;
  for (let leaf = 0; leaf < leaves; leaf++) nodeCounts[leaf] = sorted[leaf] >> 8;
  for (let node = leaves, leaf = 0, branch = leaves; node <= root; node++) {
    nodeCounts[node] = 0;
    for (let side = 0; side < 2; side++) {
      const child = leaf < leaves && (branch === node || nodeCounts[leaf] <= nodeCounts[branch]) ? leaf++ : branch++;
      nodeCounts[node] += nodeCounts[child];
      parents[child] = node;
    }
  }
  depths[root] = 0;
  for (let node = root - 1; node >= 0; node--) depths[node] = depths[parents[node]] + 1;
  codesOfLength.fill(0);
  for (let leaf = 0; leaf < leaves; leaf++) codesOfLength[Math.min(depths[leaf], MAX_CODE_LENGTH)]++;
}

/** Makes room for the codes that were cut to the limit: each step pairs one with the longest code that is shorter. */
function limitCodeLengths(): void {
  const { codesOfLength } = workspace();
  let excess = -(1 << MAX_CODE_LENGTH);
  for (let length = 1; length <= MAX_CODE_LENGTH; length++)
    excess += codesOfLength[length] << (MAX_CODE_LENGTH - length);
  for (; excess > 0; excess--) {
    let length = MAX_CODE_LENGTH - 1;
    while (codesOfLength[length] === 0) length--;
    codesOfLength[length]--;
    codesOfLength[length + 1] += 2;
    codesOfLength[MAX_CODE_LENGTH]--;
  }
}

/**
 * Fills `codes` with `code << 8 | length` for each byte value, or 0 where its count is 0. Two or more must occur.
 * Returns the bits that the counted bytes take.
 */
export function buildHuffmanCode(counts: Int32Array, codes: Int32Array): number {
  const { sorted, codesOfLength, nextCode } = workspace();
  let leaves = 0;
  for (let symbol = 0; symbol < 256; symbol++)
    if (counts[symbol] > 0) sorted[leaves++] = (counts[symbol] << 8) | symbol;
  sorted.subarray(0, leaves).sort();
  countCodeLengths(leaves);
  limitCodeLengths();

  codes.fill(0);
  for (let length = MAX_CODE_LENGTH, leaf = 0, code = 0; length > 0; length--) {
    for (let left = codesOfLength[length]; left > 0; left--) codes[sorted[leaf++] & 0xff] = length;
    nextCode[length] = code;
    code = (code + codesOfLength[length]) >> 1;
  }
  let bits = 0;
  for (let symbol = 0; symbol < 256; symbol++) {
    const length = codes[symbol];
    if (length > 0) codes[symbol] |= nextCode[length]++ << 8;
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
