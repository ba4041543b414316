// The finder of the high levels: the cheapest path through the input, where every literal and match is a priced step.
import { highestBit, MAX_BLOCK_SIZE } from './format.js';
import { findWithTwoHashes } from './hash-finders.js';
import { insertAndMatch, matchTree, resetMatchTree } from './match-tree.js';
import { BlockPrices } from './prices.js';
import { literalLengthCode, matchLengthCode } from './sequence-encoder.js';
import { addMatch, matchEnd, sequenceStore } from './sequence-store.js';
import { lazily } from './workspace.js';

const UNREACHED = 0x3fffffff;
const MIN_MATCH = 3;
/** Where the next position costs no more than this extra, a match from here rarely beats one from there. */
const SKIP_MARGIN = 128;
/** Weighing is slow and gains nothing where a quick search finds less than one match in this many bytes. */
const SPARSE = 4096;
/** A path is settled, and the prices learn from it, at the first chance after this many bytes. */
const SPAN = 1024;
/** The positions at the end of a long match that still enter the tree. */
const INSERTED_TAIL = 64;

/** Each array but `prices` describes the cheapest known way to each position. */
const workspace = lazily(() => ({
  prices: new BlockPrices(),
  costs: new Int32Array(MAX_BLOCK_SIZE + 1),
  /** The length of the last step if it is a match, and otherwise minus the number of literals since one. */
  steps: new Int32Array(MAX_BLOCK_SIZE + 1),
  /** The offset value of the last step, where 1 to 3 are repeat codes. */
  offsetValues: new Int32Array(MAX_BLOCK_SIZE + 1),
  /** The three repeat offsets that hold there. */
  repeats: new Int32Array(3 * (MAX_BLOCK_SIZE + 1)),
}));

/** The literals between the last match and `at`. */
function literalsBefore(at: number): number {
  return Math.max(0 - workspace().steps[at], 0);
}

/** Works out the repeat offsets after the match that ends at `at`. Literals leave them where the match put them. */
function settleRepeats(at: number): void {
  const { steps, offsetValues, repeats } = workspace();
  const start = at - steps[at];
  const literals = literalsBefore(start);
  const before = 3 * (start - literals);
  const value = offsetValues[at];
  const choice = literals === 0 ? value : value - 1;
  repeats[3 * at] = value > 3 ? value - 3 : repeats[before + choice];
  repeats[3 * at + 1] = repeats[choice === 0 ? before + 1 : before];
  repeats[3 * at + 2] = repeats[choice < 2 ? before + 2 : before + 1];
}

/** Offers the matches from `at` that end between `firstEnd` and `lastEnd`. */
function offerMatch(at: number, firstEnd: number, lastEnd: number, offsetValue: number): void {
  const { prices, costs, steps, offsetValues } = workspace();
  const base = (costs[at] + prices.offset.of[highestBit(offsetValue)] + prices.literalLength.of[0]) | 0;
  for (let end = firstEnd; end <= lastEnd; end++) {
    const cost = (base + prices.matchLength.of[matchLengthCode(end - at)]) | 0;
    if (cost < costs[end]) {
      costs[end] = cost;
      steps[end] = end - at;
      offsetValues[end] = offsetValue;
    }
  }
}

/** Offers the byte at `at` as a literal. A cost always includes the length code of the literals that are pending. */
function offerLiteral(at: number): void {
  const { prices, costs, steps } = workspace();
  const literals = literalsBefore(at);
  const lengthPrices = prices.literalLength.of;
  const longer = lengthPrices[literalLengthCode(literals + 1)] - lengthPrices[literalLengthCode(literals)];
  const cost = (costs[at] + prices.literal.of[sequenceStore().source.bytes[at]] + longer) | 0;
  if (cost <= costs[at + 1]) {
    costs[at + 1] = cost;
    steps[at + 1] = -1 - literals;
  }
}

/** Offers every match from `at` as far as `limit`, and returns the farthest end. */
function offerMatches(at: number, limit: number, attempts: number): number {
  const { view } = sequenceStore().source;
  const { repeats } = workspace();
  const { found } = matchTree();
  const literals = literalsBefore(at);
  const word = view.getInt32(at, true);
  const firstChoice = literals === 0 ? 1 : 0;
  let reach = at + MIN_MATCH - 1;
  for (let choice = firstChoice; choice < 3; choice++) {
    const offset = repeats[3 * (at - literals) + choice];
    if (offset > at || (view.getInt32(at - offset, true) ^ word) << 8 !== 0) continue;
    const end = matchEnd(view, at + MIN_MATCH, offset, limit);
    offerMatch(at, reach + 1, end, choice + 1 - firstChoice);
    reach = Math.max(reach, end);
  }
  const size = insertAndMatch(at, limit, attempts);
  for (let i = 0; i < size; i += 2) {
    offerMatch(at, reach + 1, found[i], found[i + 1] + 3);
    reach = Math.max(reach, found[i]);
  }
  return reach;
}

/** Appends the matches on the cheapest path from `start` to `end` to the list, and counts what the path codes. */
function settlePath(start: number, end: number, size: number): number {
  const { source, matches } = sequenceStore();
  const { prices, steps, offsetValues, repeats } = workspace();
  for (let at = end; at > start; at -= Math.abs(steps[at])) if (steps[at] > 0) size += 3;
  for (let at = end, slot = size; at > start;) {
    if (steps[at] < 0) {
      prices.literal.count(source.bytes[--at]);
      continue;
    }
    const from = at - steps[at];
    slot -= 3;
    addMatch(matches, slot, from, at, repeats[3 * at]);
    prices.literalLength.count(literalLengthCode(literalsBefore(from)));
    prices.matchLength.count(matchLengthCode(at - from));
    prices.offset.count(highestBit(offsetValues[at]));
    at = from;
  }
  prices.update();
  return size;
}

/**
 * Finds matches in the first `length` bytes, and returns the size of the list. It visits `attempts` tree nodes at each
 * position, and takes a match of `longEnough` bytes, at most 256, without weighing it.
 */
export function findByPrice(length: number, attempts: number, longEnough: number): number {
  const quickSize = findWithTwoHashes(length, 4);
  if ((quickSize / 3) * SPARSE <= length) return quickSize;

  const { source } = sequenceStore();
  const { prices, costs, steps, offsetValues, repeats } = workspace();
  resetMatchTree();
  prices.reset(source.bytes.subarray(0, length));
  prices.update();
  costs.fill(UNREACHED, 0, length + 1);
  repeats.set([1, 4, 8]);
  costs[1] = 0;
  steps[1] = -1;
  const last = length - 3;
  let size = 0;
  let settled = 0;
  let reach = 0;
  let at = 1;
  while (at < length) {
    if (at - settled >= (at >= reach ? SPAN : 2 * SPAN)) {
      size = settlePath(settled, at, size);
      costs.fill(UNREACHED, at + 1, reach + 1);
      settled = at;
    }
    offerLiteral(at);
    const limit = Math.min(at + longEnough, length);
    let end = at;
    if (at < last && costs[at + 1] > costs[at] + SKIP_MARGIN) end = offerMatches(at, limit, attempts);
    else if (at < last) insertAndMatch(at, limit, attempts);
    if (end - at >= MIN_MATCH) reach = Math.max(reach, end);
    if (end - at < longEnough) {
      if (steps[++at] > 0) settleRepeats(at);
      continue;
    }
    settleRepeats(end);
    const fullEnd = matchEnd(source.view, end, repeats[3 * end], length);
    costs[fullEnd] = costs[end];
    offsetValues[fullEnd] = offsetValues[end];
    steps[fullEnd] = steps[end] + fullEnd - end;
    settleRepeats(fullEnd);
    for (at = Math.max(at + 1, fullEnd - INSERTED_TAIL); at < fullEnd; at++) {
      if (at < last) insertAndMatch(at, Math.min(at + longEnough, length), attempts);
    }
  }
  return settlePath(settled, length, size);
}
