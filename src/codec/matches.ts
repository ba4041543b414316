// What the LZ77 codecs that work in the staging areas share.
import { staging } from './staging.js';

const { inputView, output, outputView } = staging;

/** How many bytes of the input from `at` equal those from `earlier`, without counting past `end`. */
export function matchLength(earlier: number, at: number, end: number): number {
  for (let length = 0; at + length < end; length += 4) {
    const difference = inputView.getInt32(earlier + length, true) ^ inputView.getInt32(at + length, true);
    if (difference !== 0) return Math.min(length + ((31 - Math.clz32(difference & -difference)) >> 3), end - at);
  }
  return end - at;
}

/** Copies bytes from the input to the output, and up to 8 more. */
export function copyLiterals(from: number, to: number, length: number): void {
  const end = to + length;
  do {
    outputView.setInt32(to, inputView.getInt32(from, true), true);
    outputView.setInt32(to + 4, inputView.getInt32(from + 4, true), true);
    from += 8;
    to += 8;
  } while (to < end);
}

/** Repeats earlier output at `to`, and may write up to 16 bytes more. */
export function copyMatch(to: number, distance: number, length: number): void {
  const end = to + length;
  let from = to - distance;
  if (distance < 4) {
    // Six is a multiple of each short period, and at least a word.
    for (let i = 0; i < 6; i++) output[to + i] = output[from + i];
    to += 6;
    from = to - 6;
  }
  do {
    outputView.setInt32(to, outputView.getInt32(from, true), true);
    outputView.setInt32(to + 4, outputView.getInt32(from + 4, true), true);
    from += 8;
    to += 8;
  } while (to < end);
}
