// The decoder reads the current block from one padded buffer, so a bit stream is no more than a position in it, counted
// in bits, and a read that strays a few bytes outside the block is harmless until the next check.
import { damaged, highestBit, MAX_BLOCK_SIZE } from './format.js';
import { lazily, Memory } from './workspace.js';

/** Where the block starts in {@link blockMemory}. The padding exceeds what is read between two checks. */
export const BLOCK_START = 256;

/** The copy of the block that is being decoded. */
export const blockMemory = lazily(() => new Memory(MAX_BLOCK_SIZE + 2 * BLOCK_START));

/** The `count` bits, at most 25, from bit `position` upwards. */
export function bitsAt(view: DataView, position: number, count: number): number {
  return (view.getInt32(position >> 3, true) >> (position & 7)) & ~(-1 << count);
}

/** The position of the end mark of a stream that is read backwards; its data lies below. */
export function endMarkOf(start: number, end: number): number {
  const last = end > start ? blockMemory().bytes[end - 1] : 0;
  if (last === 0) throw damaged('a bit stream has no end mark');
  return (end - 1) * 8 + highestBit(last);
}
