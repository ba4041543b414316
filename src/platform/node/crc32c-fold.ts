// The fold of `codec/checksum/crc32c.ts`, in 64-bit words. V8 compiles it to plain XORs on a 64-bit processor, where it
// is twice as fast. Other engines would allocate a `BigInt` for each.

const LONGEST_LAG = 209;
/** The longest lag, rounded up to whole steps of the unrolled loop. */
const TAIL_WORDS = 212;
const PIECE_WORDS = 8192;

const scratch = new ArrayBuffer(8 * (TAIL_WORDS + PIECE_WORDS));
const bytes = new Uint8Array(scratch);
const view = new DataView(scratch);
const lagged = (lag: number): BigInt64Array => new BigInt64Array(scratch, 8 * (TAIL_WORDS - lag), PIECE_WORDS);
const [words, lag65, lag155, lag170, lag195, lag209] = [0, 65, 155, 170, 195, LONGEST_LAG].map(lagged);
const rest = new BigInt64Array(TAIL_WORDS);
const restBytes = new Uint8Array(rest.buffer);

// The result goes straight into an array: one that is returned may be allocated after all.
function foldWord(source: BigInt64Array, i: number): void {
  words[i] = source[i] ^ lag65[i] ^ lag155[i] ^ lag170[i] ^ lag195[i] ^ lag209[i];
}

function foldPiece(source: BigInt64Array, count: number): void {
  for (let i = 0; i < count; i += 4) {
    foldWord(source, i);
    foldWord(source, i + 1);
    foldWord(source, i + 2);
    foldWord(source, i + 3);
  }
}

function takeRest(source: BigInt64Array): void {
  for (let i = 0; i < TAIL_WORDS; i++) {
    foldWord(source, i);
    rest[i] = words[i];
    // It is kept, so it must not be folded into later ones as well.
    words[i] = 0n;
  }
}

function wordsOf(buffer: ArrayBufferLike, start: number, length: number): BigInt64Array {
  if (start % 8 === 0) return new BigInt64Array(buffer, start, length >> 3);
  bytes.set(new Uint8Array(buffer, start, length), 8 * TAIL_WORDS);
  return words;
}

function fold(seed: number, { buffer, byteOffset }: Uint8Array, start: number, length: number): Uint8Array {
  const tail = byteOffset + start + length - restBytes.length;
  bytes.fill(0, 0, restBytes.length);
  // Only the first word looks back this far.
  view.setInt32(8 * (TAIL_WORDS - LONGEST_LAG), seed, true);
  for (let at = byteOffset + start; at < tail; at += 8 * PIECE_WORDS) {
    const count = Math.min(tail - at, 8 * PIECE_WORDS);
    foldPiece(wordsOf(buffer, at, count), count >> 3);
    bytes.copyWithin(0, count, count + restBytes.length);
  }
  takeRest(wordsOf(buffer, tail, restBytes.length));
  return restBytes;
}

/**
 * Shortens `length` bytes from `start`, a multiple of 32 and at least 2 KiB, to a few whose CRC32C from zero is theirs
 * from `seed`. The next call overwrites the result.
 */
export const foldForCrc32c: typeof fold | undefined =
  process.arch.includes('64') && !process.versions.bun ? fold : undefined;
