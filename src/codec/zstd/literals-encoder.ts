import { BitWriter, frameMemory } from './bit-writer.js';
import { JUMP_TABLE_SIZE, LiteralsType } from './format.js';
import { COST_OF_BIT, logarithm } from './fse-encoder.js';
import { buildHuffmanCode, writeHuffmanTree } from './huffman-code.js';
import { sequenceStore } from './sequence-store.js';
import { lazily } from './workspace.js';

/** Fewer literals than this do not pay for a tree. */
const MIN_HUFFMAN_LITERALS = 32;
const MIN_FOUR_STREAMS = 256;
/** From this many literals on, a sample decides whether all are worth counting. */
const MIN_SAMPLED = 32 * 1024;
/** The distance between sampled words: a prime, so that it falls in step with no record size. */
const SAMPLE_STRIDE = 61;

const workspace = lazily(() => ({ counts: new Int32Array(256), codes: new Int32Array(256) }));

/** Counts the bytes of one word in every `stride` bytes, and returns the position at which it stopped. */
function countWords(count: number, stride: number): number {
  const { view } = sequenceStore().literals;
  const { counts } = workspace();
  counts.fill(0);
  let at = 0;
  for (const last = (count - 4) | 0; at <= last; at = (at + stride) | 0) {
    const word = view.getInt32(at, true);
    counts[word & 0xff] = (counts[word & 0xff] + 1) | 0;
    counts[(word >> 8) & 0xff] = (counts[(word >> 8) & 0xff] + 1) | 0;
    counts[(word >> 16) & 0xff] = (counts[(word >> 16) & 0xff] + 1) | 0;
    counts[word >>> 24] = (counts[word >>> 24] + 1) | 0;
  }
  return at;
}

/** Whether a sample has so much entropy that Huffman codes would save less than about 1.5%. */
function looksRandom(count: number): boolean {
  const { counts } = workspace();
  const sampled = (countWords(count, SAMPLE_STRIDE) / SAMPLE_STRIDE) * 4;
  let cost = sampled * logarithm(sampled);
  for (let symbol = 0; symbol < 256; symbol++)
    if (counts[symbol] > 0) cost -= counts[symbol] * logarithm(counts[symbol]);
  return cost > sampled * 7.875 * COST_OF_BIT;
}

/** Writes the literals `start` to `end`, last first, at `at` of the frame, and returns the position after them. */
function writeStream(start: number, end: number, at: number): number {
  const { view } = frameMemory();
  const literals = sequenceStore().literals.bytes;
  const { codes } = workspace();
  let pending = 0;
  let bits = 0;
  let next = (end - 1) | 0;
  start |= 0;
  at |= 0;
  for (; next > start; next = (next - 2) | 0) {
    const first = codes[literals[next]];
    const second = codes[literals[(next - 1) | 0]];
    pending |= ((first >> 8) | ((second >> 8) << first)) << bits;
    bits = (bits + first + second) & 0xff;
    view.setInt32(at, pending, true);
    at = (at + (bits >> 3)) | 0;
    pending >>= bits & 24;
    bits &= 7;
  }
  const writer = new BitWriter(at, pending, bits);
  const odd = next === start ? codes[literals[start]] : 0;
  writer.write(odd >> 8, odd & 0xff);
  return writer.finishWithMark();
}

function writeFourStreams(count: number, at: number): number {
  const quarter = (count + 3) >> 2;
  let start = at + JUMP_TABLE_SIZE;
  for (let stream = 0; stream < 3; stream++) {
    const end = writeStream(stream * quarter, (stream + 1) * quarter, start);
    frameMemory().view.setUint16(at + 2 * stream, end - start, true);
    start = end;
  }
  return writeStream(3 * quarter, count, start);
}

/** Writes the section with Huffman codes. Returns the position after it, or -1 if that would save too little. */
function writeCompressed(count: number, at: number): number {
  const { bytes } = frameMemory();
  const { counts, codes } = workspace();
  const sizeFormat = count < MIN_FOUR_STREAMS ? 0 : count < 1 << 10 ? 1 : count < 1 << 14 ? 2 : 3;
  const headerSize = Math.max(sizeFormat, 1) + 2;
  const start = at + headerSize;
  const bits = buildHuffmanCode(counts, codes);
  const streams = writeHuffmanTree(codes, start);
  const overhead = streams - at + (sizeFormat === 0 ? 1 : JUMP_TABLE_SIZE + 4);
  if (streams < 0 || overhead + (bits >> 3) >= count - (count >> 7)) return -1;
  const end = sizeFormat === 0 ? writeStream(0, count, streams) : writeFourStreams(count, streams);

  // The header has up to 40 bits, and a word written over it would reach into the tree.
  let header = LiteralsType.compressed + sizeFormat * 4 + count * 16 + (end - start) * (4 << (4 * headerSize));
  for (let i = at; i < start; i++, header = Math.floor(header / 256)) bytes[i] = header % 256;
  return end;
}

function writePlainHeader(type: number, count: number, at: number): number {
  const size = count < 1 << 5 ? 1 : count < 1 << 12 ? 2 : 3;
  const sizeField = size === 1 ? count << 3 : (count << 4) | (size === 2 ? 0b0100 : 0b1100);
  frameMemory().view.setInt32(at, sizeField | type, true);
  return at + size;
}

/** Writes the first `count` stored literals as a section at `at` of the frame, and returns the position after it. */
export function writeLiterals(count: number, at: number): number {
  const { bytes } = frameMemory();
  const literals = sequenceStore().literals.bytes;
  const { counts } = workspace();
  if (count > 1 && (count < MIN_SAMPLED || !looksRandom(count))) {
    for (let i = countWords(count, 4); i < count; i++) counts[literals[i]]++;
    if (counts[literals[0]] === count) {
      const start = writePlainHeader(LiteralsType.rle, count, at);
      bytes[start] = literals[0];
      return start + 1;
    }
    const end = count < MIN_HUFFMAN_LITERALS ? -1 : writeCompressed(count, at);
    if (end >= 0) return end;
  }
  const start = writePlainHeader(LiteralsType.raw, count, at);
  bytes.set(literals.subarray(0, count), start);
  return start + count;
}
