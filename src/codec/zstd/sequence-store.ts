// What the match finders share: the input, the list of matches that they fill, and their hashing and comparing.
import { MAX_BLOCK_SIZE } from './format.js';
import { lazily, Memory } from './workspace.js';

/** Room for word reads and copies that run past the end. What lies there never reaches the output. */
const PADDING = 32;
const MAX_MATCHES = Math.ceil(MAX_BLOCK_SIZE / 3);

/** The encoder's memory between its stages. */
export const sequenceStore = lazily(() => ({
  source: new Memory(MAX_BLOCK_SIZE + PADDING),
  literals: new Memory(MAX_BLOCK_SIZE + PADDING),
  /** Three numbers a match: its start, its end and its offset. */
  matches: new Int32Array(3 * MAX_MATCHES),
}));

/** Appends a match to a list that holds `size` numbers, and returns the new size. */
export function addMatch(matches: Int32Array, size: number, start: number, end: number, offset: number): number {
  matches[size] = start;
  matches[(size + 1) | 0] = end;
  matches[(size + 2) | 0] = offset;
  return (size + 3) | 0;
}

/** The first position from `at` on whose byte differs from the one `offset` before it, or `end`. */
export function matchEnd(view: DataView, at: number, offset: number, end: number): number {
  for (; at < end; at = (at + 4) | 0) {
    const difference = view.getInt32(at, true) ^ view.getInt32((at - offset) | 0, true);
    if (difference !== 0) {
      at = (at + ((31 - Math.clz32(difference & ((0 - difference) | 0))) >> 3)) | 0;
      break;
    }
  }
  return at < end ? at : end;
}

/** How far back from `at` a match extends, down to `floor`. */
export function matchStart(view: DataView, at: number, offset: number, floor: number): number {
  while (at > floor && at > offset && view.getUint8((at - 1) | 0) === view.getUint8((at - 1 - offset) | 0)) {
    at = (at - 1) | 0;
  }
  return at;
}

/** Mixes two words, best in the high bits. */
export function mix(low: number, high: number): number {
  return (Math.imul(low, 0x9e3779b1 | 0) + Math.imul(high, 0x2c1b3c6d)) | 0;
}
