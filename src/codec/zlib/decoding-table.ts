// An entry of a decoding table is one word: the bits to consume (0 to 4), the code's own length, after which a
// symbol's extra bits start (8 to 11), flags (12 to 15) and a value (16 to 30).
import { damaged } from '../staging.js';
import { MAX_CODE_BITS } from './alphabets.js';
import { assignCodes } from './canonical-codes.js';

/** The value is a byte of output. */
export const LITERAL = 1 << 12;
/** The value is where a second table starts, which the next bits index. */
export const LINK = 1 << 13;
/** The block ends. */
export const END = 1 << 14;
/** No symbol has this code, or the symbol means nothing. */
export const INVALID = 1 << 15;

const codes = new Uint16Array(288);

/** What a symbol with extra bits puts in its entries. */
export function meaningOf(base: number, extraBits: number): number {
  return (base << 16) | extraBits;
}

/** Room for the table of a complete code, in which each second table serves at least two symbols. */
export function allocateTable(rootBits: number, symbols: number): Int32Array {
  return new Int32Array((1 << rootBits) + ((symbols / 2) << (MAX_CODE_BITS - rootBits)));
}

/** Fills `table`, indexed by the next `rootBits` bits, for the code with these lengths. */
export function buildTable(table: Int32Array, rootBits: number, lengths: Uint8Array, meanings: Int32Array): void {
  const spare = assignCodes(lengths, codes);
  if (spare < 0) throw damaged('zlib', 'a Huffman code has too many symbols');
  // Only a code of no symbols, or of a single one-bit symbol, may be incomplete.
  if (spare > 0 && lengths.some((length) => length > 1)) throw damaged('zlib', 'a Huffman code is incomplete');
  const rootSize = 1 << rootBits;
  const linkedSize = 1 << (MAX_CODE_BITS - rootBits);
  table.fill(INVALID, 0, rootSize);
  let free = rootSize;
  for (let symbol = 0; symbol < lengths.length; symbol++) {
    const length = lengths[symbol];
    if (length === 0) continue;
    const code = codes[symbol];
    const entry = meanings[symbol] + length + (length << 8);
    if (length <= rootBits) {
      for (let i = code; i < rootSize; i += 1 << length) table[i] = entry;
      continue;
    }
    const prefix = code & (rootSize - 1);
    if (table[prefix] === INVALID) {
      table[prefix] = (free << 16) | LINK;
      free += linkedSize;
    }
    const linked = table[prefix] >> 16;
    for (let i = code >> rootBits; i < linkedSize; i += 1 << (length - rootBits)) table[linked + i] = entry;
  }
}
