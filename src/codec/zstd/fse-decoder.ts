import { bitsAt, blockMemory } from './bit-reader.js';
import { damaged, type Distribution, highestBit, MIN_TABLE_LOG, spreadSymbols } from './format.js';
import { lazily } from './workspace.js';

const workspace = lazily(() => ({ symbols: new Uint8Array(512), nextRank: new Int32Array(64) }));

/** Reads the table description at `start` of the block into `target`, and returns the position after it. */
export function readDistribution(
  target: Distribution,
  start: number,
  end: number,
  maxLog: number,
  maxSymbol: number,
): number {
  const { view } = blockMemory();
  const { shares } = target;
  let position = start * 8 + 4;
  const log = bitsAt(view, start * 8, 4) + MIN_TABLE_LOG;
  if (log > maxLog) throw damaged('an FSE table is too large');
  let symbol = 0;
  shares.fill(0);
  for (let remaining = 1 << log; remaining > 0;) {
    if (symbol > maxSymbol) throw damaged('an FSE table has too many symbols');
    const width = highestBit(remaining + 1);
    const shortValues = (2 << width) - remaining - 2;
    let value = bitsAt(view, position, width);
    position += width;
    if (value >= shortValues && bitsAt(view, position++, 1) === 1) value += (1 << width) - shortValues;
    shares[symbol++] = value - 1;
    remaining -= Math.abs(value - 1);
    for (let zeros = value === 1 ? 3 : 0; zeros === 3 && symbol <= maxSymbol; position += 2) {
      zeros = bitsAt(view, position, 2);
      symbol += zeros;
    }
    if (position > end * 8) throw damaged('an FSE table is cut short');
  }
  target.log = log;
  target.symbolCount = symbol;
  return (position + 7) >> 3;
}

/**
 * Builds a decoding table in `table` from `base` on. An entry is `next << 16 | symbol << 8 | bits`: the following state
 * is at index `next` plus the value of that many bits.
 */
export function buildDecodingTable(distribution: Distribution, table: Int32Array, base: number): void {
  const { symbols, nextRank } = workspace();
  const { shares, log, symbolCount } = distribution;
  const size = 1 << log;
  spreadSymbols(distribution, symbols);
  for (let symbol = 0; symbol < symbolCount; symbol++) nextRank[symbol] = Math.abs(shares[symbol]);
  for (let state = 0; state < size; state++) {
    const symbol = symbols[state];
    const rank = nextRank[symbol]++;
    const bits = log - highestBit(rank);
    table[base + state] = ((base + (rank << bits) - size) << 16) | (symbol << 8) | bits;
  }
}
