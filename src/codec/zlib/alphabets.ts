// The symbols of DEFLATE (RFC 1951, section 3.2).

/** The longest match. */
export const MAX_MATCH = 258;
/** The longest code. */
export const MAX_CODE_BITS = 15;
/** The symbol that ends a block. Literals lie below it, and lengths above. */
export const END_OF_BLOCK = 256;
/** Literals, the end mark and lengths. */
export const LITERAL_SYMBOLS = 286;
/** Symbols for distances. */
export const DISTANCE_SYMBOLS = 30;
/** The three kinds of block. */
export const BlockType = { stored: 0, fixed: 1, dynamic: 2 } as const;

/** The order in which a block's header lists the lengths of the code that describes its other codes. */
export const HEADER_ORDER = Uint8Array.of(16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15);
/** The header's symbol that repeats the last length. The two after it are short and long runs of zeros. */
export const REPEAT_SYMBOL = 16;
/** The shortest run of each of those three symbols. */
export const RUN_BASES = Uint8Array.of(3, 3, 11);
/** The extra bits of each of those three symbols. */
export const RUN_EXTRA_BITS = Uint8Array.of(2, 3, 7);

function basesOf(extraBits: Uint8Array, first: number): Uint16Array {
  const bases = new Uint16Array(extraBits.length).fill(first);
  for (let i = 1; i < bases.length; i++) bases[i] = bases[i - 1] + (1 << extraBits[i - 1]);
  return bases;
}

/** The extra bits of each length symbol, counted from the first. */
export const LENGTH_EXTRA_BITS = new Uint8Array(29).map((_, i) => (i < 4 || i === 28 ? 0 : (i >> 2) - 1));
/** The shortest length of each length symbol. */
export const LENGTH_BASES = basesOf(LENGTH_EXTRA_BITS, 3).fill(MAX_MATCH, 28);
/** The extra bits of each distance symbol. */
export const DISTANCE_EXTRA_BITS = new Uint8Array(DISTANCE_SYMBOLS).map((_, i) => Math.max(0, (i >> 1) - 1));
/** The shortest distance of each distance symbol. */
export const DISTANCE_BASES = basesOf(DISTANCE_EXTRA_BITS, 1);

/** Code lengths of a fixed block's literals and lengths. The last two symbols are never used. */
export const FIXED_LITERAL_LENGTHS = new Uint8Array(288).fill(8).fill(9, 144, 256).fill(7, 256, 280);
/** Code lengths of a fixed block's distances. The last two symbols are never used. */
export const FIXED_DISTANCE_LENGTHS = new Uint8Array(32).fill(5);
