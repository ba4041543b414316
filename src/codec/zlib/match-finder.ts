import * as matches from '../matches.js';
import { staging } from '../staging.js';
import * as alphabets from './alphabets.js';
import * as block from './block.js';

const { input, inputView } = staging;
const { matchLength } = matches;
const { MAX_MATCH } = alphabets;
const { tokens, tokenCounts, distanceCounts, LENGTH_BIAS, MAX_BLOCK_TOKENS } = block;

const WINDOW_BYTES = 32768;
const HASH_BITS = 15;
const MIN_MATCH = 4;
/** A position that is out of every window. */
const NOWHERE = -WINDOW_BYTES;

/** How hard one level looks for matches. */
interface Effort {
  /** Candidates tried at one position. */
  readonly depth: number;
  /** A match this long ends the search. */
  readonly enough: number;
  /** A match shorter than this gives way to a better one at the next byte. */
  readonly lazyBelow: number;
  /** How many positions at the end of a match are remembered. */
  readonly remembered: number;
}

const EFFORTS: readonly Effort[] = [
  { depth: 1, enough: 16, lazyBelow: 0, remembered: 2 },
  { depth: 2, enough: 16, lazyBelow: 0, remembered: 8 },
  { depth: 4, enough: 32, lazyBelow: 0, remembered: 16 },
  { depth: 8, enough: 32, lazyBelow: 8, remembered: 32 },
  { depth: 16, enough: 48, lazyBelow: 16, remembered: MAX_MATCH },
  { depth: 48, enough: 128, lazyBelow: 32, remembered: MAX_MATCH },
  { depth: 96, enough: 160, lazyBelow: 64, remembered: MAX_MATCH },
  { depth: 256, enough: MAX_MATCH, lazyBelow: 128, remembered: MAX_MATCH },
  { depth: 1024, enough: MAX_MATCH, lazyBelow: MAX_MATCH, remembered: MAX_MATCH },
];

/** The latest position of each hash of four bytes, and for each position the one before it. */
const heads = new Int32Array(1 << HASH_BITS);
const chain = new Int32Array(WINDOW_BYTES);

/** Where the last block's input ended. */
let blockEnd = 0;

/** Adds a position to its chain, and returns the one before it. */
function remember(at: number): number {
  const slot = Math.imul(inputView.getInt32(at, true), 0x9e3779b1) >>> (32 - HASH_BITS);
  const earlier = heads[slot];
  heads[slot] = at;
  chain[at & (WINDOW_BYTES - 1)] = earlier;
  return earlier;
}

/** The longest match of more than `best` bytes, as its distance above 9 bits of length, or 0. */
function search(earlier: number, at: number, end: number, best: number, depth: number, enough: number): number {
  const oldest = at - WINDOW_BYTES;
  const limit = Math.min(end, at + MAX_MATCH);
  let found = 0;
  for (; earlier > oldest && depth > 0; earlier = chain[earlier & (WINDOW_BYTES - 1)], depth--) {
    // A longer match must agree in the word that ends just past the best so far.
    if (inputView.getInt32(earlier + best - 3, true) !== inputView.getInt32(at + best - 3, true)) continue;
    const length = matchLength(earlier, at, limit);
    if (length <= best) continue;
    best = length;
    found = ((at - earlier) << 9) | length;
    if (length >= enough) break;
  }
  return found;
}

/** A rough worth of a match: a byte more is worth a distance sixteen times as far. */
function worth(match: number): number {
  return 4 * (match & 511) + Math.clz32(match);
}

function distanceSymbol(distance: number): number {
  const extraBits = 30 - Math.clz32((distance - 1) | 2);
  return 2 * extraBits + ((distance - 1) >> extraBits);
}

/** Forgets the last input. */
export function resetMatchFinder(): void {
  heads.fill(NOWHERE);
  blockEnd = 0;
}

/** How far the staged input has been parsed. */
export function parsedLength(): number {
  return blockEnd;
}

/** Parses the next block of the staged input, which ends at `end`, and returns the number of its tokens. */
export function parseBlock(end: number, level: number): number {
  const { depth, enough, lazyBelow, remembered } = EFFORTS[level - 1];
  tokenCounts.fill(0);
  distanceCounts.fill(0);
  // After a long run without a match, the search looks at fewer and fewer positions, so that noise passes quickly.
  const skipShift = level < 6 ? 6 : 31;
  let misses = 0;
  let count = 0;
  let at = blockEnd | 0;
  while (at < end && count < MAX_BLOCK_TOKENS) {
    let match = search(remember(at), at, end, MIN_MATCH - 1, depth, enough);
    if (match === 0) {
      const next = Math.min(at + 1 + (misses++ >> skipShift), end, at + MAX_BLOCK_TOKENS - count);
      while (at < next) tokenCounts[(tokens[count++] = input[at++])]++;
      continue;
    }
    misses = 0;
    let unseen = at + 1;
    while ((match & 511) < lazyBelow && count < MAX_BLOCK_TOKENS) {
      const next = search(remember(unseen++), at + 1, end, match & 511, depth >> 1, enough);
      if (next === 0 || worth(next) <= worth(match) + 2) break;
      tokenCounts[(tokens[count++] = input[at++])]++;
      match = next;
    }
    const length = match & 511;
    const symbol = distanceSymbol(match >> 9);
    tokens[count++] = ((match >> 9) << 14) | (symbol << 9) | (LENGTH_BIAS + length);
    tokenCounts[LENGTH_BIAS + length]++;
    distanceCounts[symbol]++;
    at += length;
    for (let i = Math.max(unseen, at - remembered); i < at; i++) remember(i);
  }
  blockEnd = at;
  return count;
}
