import { BitWriter } from './bit-writer.js';
import { type Distribution, highestBit, MIN_TABLE_LOG, spreadSymbols } from './format.js';
import { lazily } from './workspace.js';

/** Costs are counted in these parts of a bit, as integers, so that every JavaScript engine makes the same choices. */
export const COST_OF_BIT = 256;
const MAX_STATES = 512;

const workspace = lazily(() => ({
  symbols: new Uint8Array(MAX_STATES),
  nextSlot: new Int32Array(64),
  logarithms: Int32Array.from({ length: MAX_STATES + 1 }, (_, n) => Math.round(Math.log2(n || 1) * COST_OF_BIT)),
}));

/** The base-2 logarithm of a positive `value`, as a cost. */
export function logarithm(value: number): number {
  const excess = Math.max(highestBit(value) - 8, 0);
  return workspace().logarithms[value >> excess] + excess * COST_OF_BIT;
}

/** Scales the `counts` of two or more symbols, which add up to `total`, to a table of a fitting size. */
export function normalize(target: Distribution, counts: Int32Array, total: number, maxLog: number): void {
  const { shares } = target;
  let used = 0;
  for (let symbol = 0; symbol < counts.length; symbol++) {
    if (counts[symbol] === 0) continue;
    used++;
    target.symbolCount = symbol + 1;
  }
  const { symbolCount } = target;
  target.log = Math.min(Math.max(highestBit(total) - 2, highestBit(used) + 2, MIN_TABLE_LOG), maxLog);
  const size = 1 << target.log;
  let spare = size;
  for (let symbol = 0; symbol < symbolCount; symbol++) {
    shares[symbol] = counts[symbol] && Math.max(Math.round((counts[symbol] * size) / total), 1);
    spare -= shares[symbol];
  }
  // Rounding leaves a few states over or short. Each goes where it gains most, or is taken where it costs least.
  for (const step = Math.sign(spare); spare !== 0; spare -= step) {
    let best = 0;
    let bestGain = -Infinity;
    for (let symbol = 0; symbol < symbolCount; symbol++) {
      if (counts[symbol] === 0 || shares[symbol] + step === 0) continue;
      const gain = (step * counts[symbol]) / (2 * shares[symbol] + step);
      if (gain > bestGain) {
        best = symbol;
        bestGain = gain;
      }
    }
    shares[best] += step;
  }
}

/** What coding `counts` with `distribution` costs. It must hold every symbol that occurs. */
export function codingCost({ shares, log, symbolCount }: Distribution, counts: Int32Array): number {
  let cost = 0;
  for (let symbol = 0; symbol < symbolCount; symbol++) {
    if (counts[symbol] > 0) cost += counts[symbol] * (log * COST_OF_BIT - logarithm(Math.abs(shares[symbol])));
  }
  return cost;
}

/** Writes the description of a table at `at` of the frame, and returns the position after it. */
export function writeDistribution({ shares, log }: Distribution, at: number): number {
  const writer = new BitWriter(at);
  writer.write(log - MIN_TABLE_LOG, 4);
  for (let symbol = 0, remaining = 1 << log; remaining > 0;) {
    const share = shares[symbol++];
    const value = share + 1;
    const width = highestBit(remaining + 1);
    const shortValues = (2 << width) - remaining - 2;
    if (value < shortValues) writer.write(value, width);
    else writer.write(value < 1 << width ? value : value + shortValues, width + 1);
    remaining -= share;
    for (let zeros = share === 0 ? 3 : 0; zeros === 3;) {
      for (zeros = 0; zeros < 3 && shares[symbol] === 0; symbol++) zeros++;
      writer.write(zeros, 2);
    }
  }
  return writer.end;
}

/** An FSE table for writing. States run from the table's size to twice that. */
export class EncodingTable {
  log = 0;
  /** By symbol: added to a state, gives the number of bits to write, above bit 16. */
  private readonly bitsDelta = new Int32Array(64);
  /** By symbol: added to what is left of a state, gives an index in `states`. */
  private readonly slotDelta = new Int32Array(64);
  private readonly firstSlot = new Int32Array(64);
  private readonly states = new Uint16Array(MAX_STATES);

  build(distribution: Distribution): void {
    const { symbols, nextSlot } = workspace();
    const { shares, log, symbolCount } = distribution;
    const size = 1 << log;
    this.log = log;
    spreadSymbols(distribution, symbols);
    for (let symbol = 0, slot = 0; symbol < symbolCount; symbol++) {
      const share = Math.abs(shares[symbol]);
      const mostBits = log - highestBit(share);
      this.bitsDelta[symbol] = (mostBits << 16) - (share << mostBits);
      this.slotDelta[symbol] = slot - share;
      this.firstSlot[symbol] = nextSlot[symbol] = slot;
      slot += share;
    }
    for (let state = 0; state < size; state++) this.states[nextSlot[symbols[state]]++] = size + state;
  }

  /** A state for the last symbol of a stream: the one that reads most bits, as the end of Huffman weights needs. */
  lastState(symbol: number): number {
    return this.states[this.firstSlot[symbol]];
  }

  /** How many low bits of `state` are written in order to put `symbol` before it. */
  bitsFor(state: number, symbol: number): number {
    return (state + this.bitsDelta[symbol]) >> 16;
  }

  /** The state of `symbol` that leads to `state` by way of those `bits`. */
  stateBefore(state: number, symbol: number, bits: number): number {
    return this.states[((state >> bits) + this.slotDelta[symbol]) | 0];
  }
}
