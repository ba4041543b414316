import * as matches from '../matches.js';
import { damaged, staging } from '../staging.js';
import * as instructions from './instructions.js';

const { input, inputView, outputView } = staging;
const { copyLiterals, copyMatch } = matches;
const { FAR_MATCH, MIDDLE_MATCH, NEAR_MATCH, MAX_NEAR_DISTANCE, MAX_MIDDLE_DISTANCE, OPENING_BIAS } = instructions;

/** Stands for any number of literals above three. */
const AFTER_RUN = 4;
const CUT_SHORT = 'a segment is cut short';
const TOO_LONG = 'a segment decodes to more than a sector';

function skipZeros(at: number, end: number): number {
  while (at < end && input[at] === 0) at++;
  return at;
}

/**
 * Decodes the LZO1X stream in the staged input `[at, end)` to the staged output from `start`, up to `limit`.
 * Returns where its output ends.
 */
export function decodeSegment(at: number, end: number, start: number, limit: number): number {
  let to = start;
  let lastLiterals = 0;
  if (input[at] > OPENING_BIAS) {
    const count = input[at++] - OPENING_BIAS;
    if (at + count > end) throw damaged('lzo', CUT_SHORT);
    copyLiterals(at, to, count);
    at += count;
    to += count;
    lastLiterals = Math.min(count, AFTER_RUN);
  }
  while (at < end) {
    const word = inputView.getInt32(at++, true);
    const instruction = word & 255;
    let length: number;
    let distance: number;
    let literals = word & 3;
    if (instruction >= NEAR_MATCH) {
      length = (instruction >> 5) + 1;
      distance = ((word >> 5) & 0x7f8) + ((word >> 2) & 7) + 1;
      at++;
    } else if (instruction < FAR_MATCH && lastLiterals !== 0) {
      length = lastLiterals === AFTER_RUN ? 3 : 2;
      distance = ((word >> 6) & 0x3fc) + (instruction >> 2) + 1 + (length - 2) * MAX_NEAR_DISTANCE;
      at++;
    } else {
      const fieldMax = instruction >= MIDDLE_MATCH ? 31 : instruction >= FAR_MATCH ? 7 : 15;
      length = instruction & fieldMax;
      if (length === 0) {
        const last = skipZeros(at, end);
        length = fieldMax + 255 * (last - at) + input[last];
        at = last + 1;
      }
      if (instruction < FAR_MATCH) {
        length += 3;
        if (at + length > end) break;
        if (to + length > limit) throw damaged('lzo', TOO_LONG);
        copyLiterals(at, to, length);
        at += length;
        to += length;
        lastLiterals = AFTER_RUN;
        continue;
      }
      const field = inputView.getUint16(at, true);
      at += 2;
      length += 2;
      literals = field & 3;
      distance = (field >> 2) + 1;
      if (instruction < MIDDLE_MATCH) {
        distance += MAX_MIDDLE_DISTANCE - 1 + ((instruction & 8) << 11);
        if (distance === MAX_MIDDLE_DISTANCE) {
          if (at > end) break;
          if (at < end || length !== 3) throw damaged('lzo', 'a segment has a misplaced end mark');
          return to;
        }
      }
    }
    if (distance > to - start) throw damaged('lzo', 'a match starts before its segment');
    if (to + length + literals > limit) throw damaged('lzo', TOO_LONG);
    copyMatch(to, distance, length);
    to += length;
    outputView.setInt32(to, inputView.getInt32(at, true), true);
    at += literals;
    to += literals;
    lastLiterals = literals;
  }
  throw damaged('lzo', CUT_SHORT);
}
