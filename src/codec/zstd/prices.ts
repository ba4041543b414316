import { highestBit, LITERAL_LENGTH_CODES, MATCH_LENGTH_CODES, SEQUENCE_FIELDS } from './format.js';
import { COST_OF_BIT, logarithm } from './fse-encoder.js';

/** What one occurrence adds to a count. The first guesses add less, so that the data soon outweighs them. */
const OCCURRENCE = 4;

/** What the symbols of one alphabet are expected to cost, learnt from those that were chosen so far. */
export class Prices {
  readonly of: Int32Array;
  private readonly counts: Int32Array;

  constructor(
    size: number,
    private readonly extraBits: (symbol: number) => number,
  ) {
    this.of = new Int32Array(size);
    this.counts = new Int32Array(size);
  }

  /** Forgets all but a first guess, which must be positive for every symbol. */
  reset(guess: (symbol: number) => number): void {
    for (let symbol = 0; symbol < this.counts.length; symbol++) this.counts[symbol] = guess(symbol);
  }

  count(symbol: number): void {
    this.counts[symbol] += OCCURRENCE;
  }

  /** Brings the prices up to date with the counts. None falls below `least`. */
  update(least = 0): void {
    const { counts, of } = this;
    let total = 0;
    for (let symbol = 0; symbol < counts.length; symbol++) total += counts[symbol];
    const whole = logarithm(total);
    for (let symbol = 0; symbol < counts.length; symbol++) {
      of[symbol] = Math.max(whole - logarithm(counts[symbol]), least) + this.extraBits(symbol) * COST_OF_BIT;
    }
  }
}

/** The prices of everything that a block codes. */
export class BlockPrices {
  readonly literal = new Prices(256, () => 0);
  readonly literalLength = new Prices(LITERAL_LENGTH_CODES.length, (code) => LITERAL_LENGTH_CODES[code] & 0xff);
  readonly matchLength = new Prices(MATCH_LENGTH_CODES.length, (code) => MATCH_LENGTH_CODES[code] & 0xff);
  readonly offset = new Prices(18, (code) => code);
  private readonly byteCounts = new Int32Array(256);

  /** Starts from the bytes of `source` and from the format's predefined tables. */
  reset(source: Uint8Array): void {
    const { byteCounts } = this;
    byteCounts.fill(0);
    for (let at = 0; at < source.length; at++) byteCounts[source[at]]++;
    const shift = Math.max(highestBit(source.length) - 10, 0);
    this.literal.reset((byte) => 1 + (byteCounts[byte] >> shift));
    [this.literalLength, this.offset, this.matchLength].forEach((prices, field) => {
      prices.reset((code) => 2 * Math.abs(SEQUENCE_FIELDS[field].predefined.shares[code]));
    });
  }

  update(): void {
    // No Huffman code is shorter than a bit, however common its byte.
    this.literal.update(COST_OF_BIT);
    this.literalLength.update();
    this.matchLength.update();
    this.offset.update();
  }
}
