// XXH64, from its specification. A 64-bit value is two 32-bit halves, low first.
import { viewOf } from '../../base/bytes.js';
import { storeWord } from '../words.js';
import { defineChecksum, type Checksum } from './checksum.js';

const PRIME1_LOW = 0x85ebca87;
const PRIME1_HIGH = 0x9e3779b1;
const PRIME2_LOW = 0x27d4eb4f;
const PRIME2_HIGH = 0xc2b2ae3d;
const PRIME3_LOW = 0x9e3779f9;
const PRIME3_HIGH = 0x165667b1;
const PRIME4_LOW = 0xc2b2ae63;
const PRIME4_HIGH = 0x85ebca77;
const PRIME5_LOW = 0x165667c5;
const PRIME5_HIGH = 0x27d4eb2f;
const STRIPE_BYTES = 32;
const LANE_ROTATIONS = [1, 7, 12, 18];
/** The four lanes for seed 0: prime 1 + prime 2, prime 2, 0, and -prime 1. */
const INITIAL_LANES = Int32Array.of(0xadc0b5d6, 0x60ea27ee, PRIME2_LOW, PRIME2_HIGH, 0, 0, 0x7a143579, 0x61c8864e);

/** Four lanes, then the registers below. */
const state = new Int32Array(12);
const HASH = 8;
const TERM = 10;

/**
 * The high half of `left * right + addend`, all unsigned, given its low half. A double is off by at most 2^12 there,
 * and taking the known low half away leaves a multiple of 2^32 to round to.
 */
function carryOf(left: number, right: number, addend: number, low: number): number {
  return (((left >>> 0) * right + ((addend >>> 0) - (low >>> 0) + 2 ** 31)) * 2 ** -32) | 0;
}

/** Mixes eight bytes of input into a register. */
function round(register: number, inputLow: number, inputHigh: number): void {
  const before = state[register];
  const sumLow = (Math.imul(inputLow, PRIME2_LOW) + before) | 0;
  const cross = (Math.imul(inputLow, PRIME2_HIGH) + Math.imul(inputHigh, PRIME2_LOW) + state[register + 1]) | 0;
  const sumHigh = (cross + carryOf(inputLow, PRIME2_LOW, before, sumLow)) | 0;
  const low = (sumLow << 31) | (sumHigh >>> 1);
  const high = (sumHigh << 31) | (sumLow >>> 1);
  const product = Math.imul(low, PRIME1_LOW);
  state[register] = product;
  state[register + 1] =
    Math.imul(low, PRIME1_HIGH) + Math.imul(high, PRIME1_LOW) + carryOf(low, PRIME1_LOW, 0, product);
}

function assign(register: number, low: number, high: number): void {
  state[register] = low;
  state[register + 1] = high;
}

function multiply(register: number, byLow: number, byHigh: number): void {
  const low = state[register];
  const product = Math.imul(low, byLow);
  const cross = Math.imul(low, byHigh) + Math.imul(state[register + 1], byLow);
  assign(register, product, cross + carryOf(low, byLow, 0, product));
}

function rotateLeft(register: number, bits: number): void {
  const low = state[register];
  const high = state[register + 1];
  assign(register, (low << bits) | (high >>> (32 - bits)), (high << bits) | (low >>> (32 - bits)));
}

function addToHash(low: number, high: number): void {
  const sum = (state[HASH] >>> 0) + (low >>> 0);
  assign(HASH, sum, state[HASH + 1] + high + (sum >= 2 ** 32 ? 1 : 0));
}

function xorHash(low: number, high: number): void {
  state[HASH] ^= low;
  state[HASH + 1] ^= high;
}

/** The step that merging a lane and taking eight trailing bytes share; only the second rotates. */
function mergeWord(low: number, high: number, rotation: number): void {
  assign(TERM, 0, 0);
  round(TERM, low, high);
  xorHash(state[TERM], state[TERM + 1]);
  if (rotation > 0) rotateLeft(HASH, rotation);
  multiply(HASH, PRIME1_LOW, PRIME1_HIGH);
  addToHash(PRIME4_LOW, PRIME4_HIGH);
}

function mergeShortWord(word: number, primeLow: number, primeHigh: number, rotation: number): void {
  assign(TERM, word, 0);
  multiply(TERM, primeLow, primeHigh);
  xorHash(state[TERM], state[TERM + 1]);
  rotateLeft(HASH, rotation);
}

function consumeStripes(view: DataView, start: number, end: number): void {
  for (let at = start; at < end; at += 8) {
    round(((at - start) >> 2) & 6, view.getInt32(at, true), view.getInt32(at + 4, true));
  }
}

function mergeLanes(): void {
  assign(HASH, 0, 0);
  for (let lane = 0; lane < 4; lane++) {
    assign(TERM, state[2 * lane], state[2 * lane + 1]);
    rotateLeft(TERM, LANE_ROTATIONS[lane]);
    addToHash(state[TERM], state[TERM + 1]);
  }
  for (let lane = 0; lane < 4; lane++) mergeWord(state[2 * lane], state[2 * lane + 1], 0);
}

function consumeRest(view: DataView, at: number, end: number): void {
  for (; at + 8 <= end; at += 8) mergeWord(view.getInt32(at, true), view.getInt32(at + 4, true), 27);
  if (at + 4 <= end) {
    mergeShortWord(view.getInt32(at, true), PRIME1_LOW, PRIME1_HIGH, 23);
    multiply(HASH, PRIME2_LOW, PRIME2_HIGH);
    addToHash(PRIME3_LOW, PRIME3_HIGH);
    at += 4;
  }
  for (; at < end; at++) {
    mergeShortWord(view.getUint8(at), PRIME5_LOW, PRIME5_HIGH, 11);
    multiply(HASH, PRIME1_LOW, PRIME1_HIGH);
  }
}

function avalanche(): void {
  xorHash(state[HASH + 1] >>> 1, 0);
  multiply(HASH, PRIME2_LOW, PRIME2_HIGH);
  xorHash((state[HASH] >>> 29) | (state[HASH + 1] << 3), state[HASH + 1] >>> 29);
  multiply(HASH, PRIME3_LOW, PRIME3_HIGH);
  xorHash(state[HASH + 1], 0);
}

/** Ends the hash of `length` bytes, of which the lanes have taken all but `view[at, end)`. */
function finish(length: number, view: DataView, at: number, end: number): void {
  if (length >= STRIPE_BYTES) mergeLanes();
  else assign(HASH, PRIME5_LOW, PRIME5_HIGH);
  addToHash(length, Math.floor(length / 2 ** 32));
  consumeRest(view, at, end);
  avalanche();
}

/** XXH64 with seed 0, stored little-endian. */
export const xxhash: Checksum = defineChecksum('xxhash', 8, (data, start, end, out, at) => {
  const view = viewOf(data);
  const stripesEnd = end - ((end - start) % STRIPE_BYTES);
  state.set(INITIAL_LANES);
  consumeStripes(view, start, stripesEnd);
  finish(end - start, view, stripesEnd, end);
  storeWord(out, at, state[HASH]);
  storeWord(out, at + 4, state[HASH + 1]);
});

/** The same hash, of bytes that come in pieces. */
export class XxhashStream {
  private readonly lanes = INITIAL_LANES.slice();
  /** The start of a stripe that is not yet whole. */
  private readonly partial = new Uint8Array(STRIPE_BYTES);
  private length = 0;

  update(data: Uint8Array): void {
    const held = this.length % STRIPE_BYTES;
    const head = Math.min(STRIPE_BYTES - held, data.length);
    this.length += data.length;
    this.partial.set(data.subarray(0, head), held);
    if (held + head < STRIPE_BYTES) return;
    const stripesEnd = data.length - (this.length % STRIPE_BYTES);
    state.set(this.lanes);
    consumeStripes(viewOf(this.partial), 0, STRIPE_BYTES);
    consumeStripes(viewOf(data), head, stripesEnd);
    this.lanes.set(state.subarray(0, HASH));
    this.partial.set(data.subarray(stripesEnd));
  }

  /** The low 32 bits of the hash so far, which is what a zstd frame stores. */
  lowHalf(): number {
    state.set(this.lanes);
    finish(this.length, viewOf(this.partial), 0, this.length % STRIPE_BYTES);
    return state[HASH] >>> 0;
  }
}
