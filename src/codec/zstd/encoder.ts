import { BtrfsError } from '../../base/errors.js';
import { frameMemory } from './bit-writer.js';
import { findWithChains } from './chain-finder.js';
import { BLOCK_HEADER_SIZE, BlockType, MAX_BLOCK_SIZE } from './format.js';
import { writeFrameHeader } from './frame-header.js';
import { findWithOneHash, findWithTwoHashes } from './hash-finders.js';
import { writeLiterals } from './literals-encoder.js';
import { makeSequences, writeSequences } from './sequence-encoder.js';
import { sequenceStore } from './sequence-store.js';

/** The match finder of each level, from 1 on. */
const FINDERS: readonly ((length: number) => number)[] = [
  (length) => findWithOneHash(length, 6, 2),
  (length) => findWithOneHash(length, 5, 1),
  (length) => findWithTwoHashes(length, 5),
  (length) => findWithChains(length, 2, 0),
  (length) => findWithChains(length, 2, 1),
  (length) => findWithChains(length, 4, 1),
  (length) => findWithChains(length, 8, 1),
  (length) => findWithChains(length, 12, 2),
  (length) => findWithChains(length, 20, 2),
  (length) => findWithChains(length, 32, 2),
  (length) => findWithChains(length, 64, 2),
  (length) => findWithChains(length, 128, 2),
  (length) => findWithChains(length, 192, 2),
  (length) => findWithChains(length, 256, 2),
  (length) => findWithChains(length, 512, 2),
];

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
  const { bytes, view } = frameMemory();
  const blockAt = writeFrameHeader(view, input.length);
  const start = blockAt + BLOCK_HEADER_SIZE;
  sequenceStore().source.bytes.set(input);
  const listSize = findMatches(input.length);
  const end = writeSequences(listSize, writeLiterals(makeSequences(listSize, input.length), start));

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
