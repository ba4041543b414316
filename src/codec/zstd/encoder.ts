import { BtrfsError } from '../../base/errors.js';
import { frameMemory } from './bit-writer.js';
import { findWithChains } from './chain-finder.js';
import { BLOCK_HEADER_SIZE, BlockType, MAX_BLOCK_SIZE } from './format.js';
import { writeFrameHeader } from './frame-header.js';
import { findWithOneHash, findWithTwoHashes } from './hash-finders.js';
import { writeLiterals } from './literals-encoder.js';
import { findByPrice } from './priced-finder.js';
import { makeSequences, writeSequences } from './sequence-encoder.js';
import { sequenceStore } from './sequence-store.js';

/** Lists the matches in the first `length` bytes of the source, and returns the size of the list. */
type Finder = (length: number) => number;

/** The match finder of each level, from 1 on. */
const FINDERS: readonly Finder[] = [
  (length) => findWithOneHash(length, 7),
  (length) => findWithOneHash(length, 5),
  (length) => findWithTwoHashes(length, 5),
  (length) => findWithTwoHashes(length, 4),
  (length) => findWithChains(length, 3, 1),
  (length) => findWithChains(length, 5, 1),
  (length) => findWithChains(length, 8, 1),
  (length) => findWithChains(length, 12, 2),
  (length) => findWithChains(length, 20, 2),
  (length) => findWithChains(length, 32, 2),
  (length) => findWithChains(length, 64, 2),
  (length) => findWithChains(length, 128, 2),
  (length) => findByPrice(length, 6, 32),
  (length) => findByPrice(length, 16, 64),
  (length) => findByPrice(length, 48, 256),
];

const rehearsed = new Set<Finder>();

/** Writes the content of a compressed block at `at` of the frame, and returns the position after it. */
function writeBlock(input: Uint8Array, findMatches: Finder, at: number): number {
  sequenceStore().source.bytes.set(input);
  const listSize = findMatches(input.length);
  return writeSequences(listSize, writeLiterals(makeSequences(listSize, input.length), at));
}

/**
 * V8 compiles a long loop during its first run, before it has seen the code around it, and can then stay in that code,
 * which is about 12% slower, for hundreds of extents. Two runs over a small, varied sample show it the paths first.
 */
function rehearse(findMatches: Finder): void {
  rehearsed.add(findMatches);
  // Noise, then short copies from a few distances with single bytes between them, then one long copy.
  const sample = new Uint8Array(1600);
  for (let at = 0, state = 1, offset = 1; at < sample.length; at++) {
    state = (Math.imul(state, 1103515245) + 12345) | 0;
    const roll = at < 1400 ? state >>> 28 : -1;
    if (roll === 0) offset = 1 + ((state >>> 16) % 9) * 31;
    sample[at] = at < 400 || roll === 1 ? (state >>> 20) & 31 : sample[at - offset];
  }
  for (let run = 0; run < 2; run++) writeBlock(sample, findMatches, 0);
}

/**
 * Compresses `input`, at most 128 KiB, into one frame in `output`, at a `level` from 1 to 15. Returns the frame's
 * length, or -1 if it does not fit. The frame depends on the input and the level alone.
 */
export function compressZstd(input: Uint8Array, output: Uint8Array, level: number): number {
  const findMatches = FINDERS[level - 1];
  if (!findMatches) throw new BtrfsError('EINVAL', `the zstd level must be 1 to ${FINDERS.length}, not ${level}`);
  if (input.length > MAX_BLOCK_SIZE) {
    throw new BtrfsError('EINVAL', `zstd compresses at most ${MAX_BLOCK_SIZE} bytes at a time, not ${input.length}`);
  }
  if (!rehearsed.has(findMatches)) rehearse(findMatches);
  const { bytes, view } = frameMemory();
  const blockAt = writeFrameHeader(view, input.length);
  const start = blockAt + BLOCK_HEADER_SIZE;
  const end = writeBlock(input, findMatches, start);

  const compressed = end - start < input.length;
  const content = compressed ? bytes.subarray(start, end) : input;
  if (start + content.length > output.length) return -1;
  const header = (content.length << 3) | ((compressed ? BlockType.compressed : BlockType.raw) << 1) | 1;
  view.setUint16(blockAt, header, true);
  view.setUint8(blockAt + 2, header >> 16);
  output.set(bytes.subarray(0, start));
  output.set(content, start);
  return start + content.length;
}
