// The block being encoded: what the match finder records and the block writer reads.
import { DISTANCE_SYMBOLS, END_OF_BLOCK, LENGTH_BASES, LITERAL_SYMBOLS, MAX_MATCH } from './alphabets.js';

/** A block ends after this many literals and matches, so that its codes follow the data. */
export const MAX_BLOCK_TOKENS = 8192;

/** A literal is its byte. A match is its distance, then 5 bits of distance symbol and 9 of length + 256 - 3. */
export const tokens = new Int32Array(MAX_BLOCK_TOKENS + 1);
/** What a token adds to a match's length. */
export const LENGTH_BIAS = END_OF_BLOCK - 3;
/** How often each literal and length occurs, indexed as in a token. */
export const tokenCounts = new Int32Array(LENGTH_BIAS + MAX_MATCH + 1);
/** How often each distance symbol occurs. */
export const distanceCounts = new Int32Array(DISTANCE_SYMBOLS);

/** The symbol of each literal and length, indexed as in a token. */
export const tokenSymbols = new Uint16Array(tokenCounts.length);
for (let byte = 0; byte < END_OF_BLOCK; byte++) tokenSymbols[byte] = byte;
for (let symbol = END_OF_BLOCK + 1; symbol < LITERAL_SYMBOLS; symbol++) {
  tokenSymbols.fill(symbol, LENGTH_BIAS + LENGTH_BASES[symbol - END_OF_BLOCK - 1]);
}
