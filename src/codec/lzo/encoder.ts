import * as matches from '../matches.js';
import { staging } from '../staging.js';
import * as instructions from './instructions.js';

const { inputView, output, outputView } = staging;
const { copyLiterals, matchLength } = matches;
const { FAR_MATCH, MIDDLE_MATCH, MAX_NEAR_DISTANCE, MAX_MIDDLE_DISTANCE, MAX_FAR_DISTANCE, OPENING_BIAS } =
  instructions;

const HASH_BITS = 13;
const MIN_MATCH = 4;
const MAX_NEAR_LENGTH = 8;
/** The search takes one more byte a step for each 2^5 bytes without a match, so that noise passes quickly. */
const SKIP_SHIFT = 5;

/** Where in the segment each hash of four bytes was last seen. */
const lastSeen = new Uint16Array(1 << HASH_BITS);

function writeLength(to: number, instruction: number, length: number, fieldMax: number): number {
  if (length <= fieldMax) {
    output[to] = instruction | length;
    return to + 1;
  }
  output[to++] = instruction;
  for (length -= fieldMax; length > 255; length -= 255) output[to++] = 0;
  output[to] = length;
  return to + 1;
}

function writeLiterals(from: number, count: number, to: number, isOpening: boolean): number {
  if (isOpening && count <= 255 - OPENING_BIAS) output[to++] = OPENING_BIAS + count;
  else if (count <= 3) output[to - 2] |= count;
  else to = writeLength(to, 0, count - 3, 15);
  copyLiterals(from, to, count);
  return to + count;
}

function writeMatch(to: number, distance: number, length: number): number {
  let field = (distance - 1) << 2;
  if (length <= MAX_NEAR_LENGTH && distance <= MAX_NEAR_DISTANCE) {
    field = ((length - 1) << 5) | (field & 0x1c) | ((field >> 5) << 8);
  } else {
    const isFar = distance > MAX_MIDDLE_DISTANCE;
    if (isFar) field = (distance - MAX_MIDDLE_DISTANCE) << 2;
    to = writeLength(to, isFar ? FAR_MATCH | ((field >> 16) << 3) : MIDDLE_MATCH, length - 2, isFar ? 7 : 31);
  }
  outputView.setUint16(to, field, true);
  return to + 2;
}

/** Encodes the staged input `[start, end)`, 1 to 65,536 bytes, as one LZO1X stream at `to`, and returns its end. */
export function encodeSegment(start: number, end: number, to: number): number {
  lastSeen.fill(0);
  let literalStart = start;
  for (let at = start + 1; at + MIN_MATCH <= end;) {
    const word = inputView.getInt32(at, true);
    const slot = Math.imul(word, 0x9e3779b1) >>> (32 - HASH_BITS);
    const earlier = start + lastSeen[slot];
    lastSeen[slot] = at - start;
    if (inputView.getInt32(earlier, true) !== word || at - earlier > MAX_FAR_DISTANCE) {
      at += 1 + ((at - literalStart) >> SKIP_SHIFT);
      continue;
    }
    const length = MIN_MATCH + matchLength(earlier + MIN_MATCH, at + MIN_MATCH, end);
    to = writeLiterals(literalStart, at - literalStart, to, literalStart === start);
    to = writeMatch(to, at - earlier, length);
    at += length;
    literalStart = at;
  }
  to = writeLiterals(literalStart, end - literalStart, to, literalStart === start);
  outputView.setInt32(to, FAR_MATCH | 1, true);
  return to + 3;
}
