// Long inputs are first folded: x^209 + x^144 + x^54 + x^39 + x^14 + 1 is a multiple of the CRC's polynomial, and so
// is its 32nd power, which has the same terms counted in words. Hence a word can be dropped if it is XORed into the
// words 65, 155, 170, 195 and 209 places on. Only the last few hundred words are left for the tables.
import { foldForCrc32c } from '#platform';
import { storeWord } from '../words.js';
import { defineChecksum, type Checksum } from './checksum.js';

const POLYNOMIAL = 0x82f63b78;
/** The longest lag, rounded up so that both unrolled loops divide it and the copy stays aligned. */
const TAIL_WORDS = 212;
const MIN_FOLD_BYTES = 1280;
/** Longer inputs go in pieces that stay in the first-level cache. */
const MAX_FOLD_BYTES = 16384;
const MIN_PLATFORM_FOLD_BYTES = 12288;

/** Row `n` advances a byte's remainder over `n` further zero bytes. */
const table = new Int32Array(8 * 256);
for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (-(crc & 1) & POLYNOMIAL);
  table[byte] = crc;
}
for (let i = 256; i < table.length; i++) table[i] = (table[i - 256] >>> 8) ^ table[table[i - 256] & 255];
const row = (index: number): Int32Array => table.subarray(256 * index, 256 * (index + 1));
const [row0, row1, row2, row3, row4, row5, row6, row7] = [0, 1, 2, 3, 4, 5, 6, 7].map(row);

// Constant views of equal length, one for each lag, share one index and one bounds check.
const scratch = new ArrayBuffer(4 * TAIL_WORDS + MAX_FOLD_BYTES);
const scratchBytes = new Uint8Array(scratch, 4 * TAIL_WORDS);
/** Zeros, or the last words of the piece before, which have yet to be folded into this one. */
const preceding = new Int32Array(scratch, 0, TAIL_WORDS);
const lagged = (lag: number): Int32Array => new Int32Array(scratch, 4 * (TAIL_WORDS - lag), MAX_FOLD_BYTES / 4);
const [words, lag65, lag155, lag170, lag195, lag209] = [0, 65, 155, 170, 195, 209].map(lagged);
const littleEndian = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

function foldedWord(i: number): number {
  return words[i] ^ lag65[i] ^ lag155[i] ^ lag170[i] ^ lag195[i] ^ lag209[i];
}

function foldHead(count: number): void {
  for (let i = 0; i < count; i += 4) {
    words[i] = foldedWord(i);
    words[i + 1] = foldedWord(i + 1);
    words[i + 2] = foldedWord(i + 2);
    words[i + 3] = foldedWord(i + 3);
  }
}

function reduceTail(first: number): number {
  let crc = 0;
  for (let i = first; i < first + TAIL_WORDS; i += 2) {
    const low = foldedWord(i) ^ crc;
    const high = foldedWord(i + 1);
    // The tables have taken these words, so they must not be folded into later ones as well.
    words[i] = words[i + 1] = 0;
    const ahead = row3[high & 255] ^ row2[(high >>> 8) & 255] ^ row1[(high >>> 16) & 255] ^ row0[high >>> 24];
    crc = ahead ^ row7[low & 255] ^ row4[low >>> 24] ^ (row6[(low >>> 8) & 255] ^ row5[(low >>> 16) & 255]);
  }
  return crc;
}

function sliceBy8(crc: number, data: Uint8Array, at: number, end: number): number {
  for (; at + 8 <= end; at += 8) {
    const ahead = row3[data[at + 4]] ^ row2[data[at + 5]] ^ row1[data[at + 6]] ^ row0[data[at + 7]];
    const low = row7[(crc ^ data[at]) & 255] ^ row6[((crc >>> 8) ^ data[at + 1]) & 255];
    crc = ahead ^ low ^ (row5[((crc >>> 16) ^ data[at + 2]) & 255] ^ row4[(crc >>> 24) ^ data[at + 3]]);
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ row0[(crc ^ data[at]) & 255];
  return crc;
}

/** {@link crc32cRaw} without the platform's help. */
export function portableCrc32cRaw(seed: number, data: Uint8Array, start: number, end: number): number {
  let crc = seed | 0;
  for (let carries = false; end - start >= MIN_FOLD_BYTES && littleEndian;) {
    const length = Math.min(end - start, MAX_FOLD_BYTES) & ~15;
    // Not `subarray`, which is slow on a `Buffer`.
    scratchBytes.set(new Uint8Array(data.buffer, data.byteOffset + start, length));
    words[0] ^= crc;
    start += length;
    const count = length >> 2;
    if (end - start >= MIN_FOLD_BYTES) {
      foldHead(count);
      preceding.set(words.subarray(count - TAIL_WORDS));
      carries = true;
      crc = 0;
    } else {
      foldHead(count - TAIL_WORDS);
      crc = reduceTail(count - TAIL_WORDS);
      if (carries) preceding.fill(0);
    }
  }
  return sliceBy8(crc, data, start, end) >>> 0;
}

/** CRC32C of `data[start, end)` from `seed`, with no inversion at either end. The result is unsigned. */
export function crc32cRaw(seed: number, data: Uint8Array, start: number, end: number): number {
  if (!foldForCrc32c || end - start < MIN_PLATFORM_FOLD_BYTES) return portableCrc32cRaw(seed, data, start, end);
  const length = end - start - ((end - start) % 32);
  const rest = foldForCrc32c(seed, data, start, length);
  return portableCrc32cRaw(portableCrc32cRaw(0, rest, 0, rest.length), data, start + length, end);
}

/** The product of two remainders. Bit 31 is the constant term. */
function multiply(left: number, right: number): number {
  let product = 0;
  for (; left !== 0; left <<= 1) {
    product ^= (left >> 31) & right;
    right = (right >>> 1) ^ (-(right & 1) & POLYNOMIAL);
  }
  return product;
}

/** What `crc32cRaw` gives for `count` zeros, in a time that hardly depends on their number. */
export function crc32cZeros(seed: number, count: number): number {
  // Each zero byte multiplies the remainder by x^8.
  for (let factor = 1 << 23; count > 0; count >>>= 1, factor = multiply(factor, factor)) {
    if (count & 1) seed = multiply(seed | 0, factor);
  }
  return seed >>> 0;
}

/** Row `n` advances byte `n` of a remainder over a block of `skippedBlock` zeros. */
const skipTable = new Int32Array(4 * 256);
let skippedBlock = 0;

/**
 * Whether the digests that start at `at` in `sums`, one for each block, add up to the CRC of all of `data`. That spares
 * each block its tail. Damage to one block shows just as by its own digest, and to several with the same odds.
 */
export function crc32cAddsUp(data: Uint8Array, blockSize: number, sums: DataView, at: number): boolean {
  if (blockSize !== skippedBlock) {
    const factor = crc32cZeros(1 << 31, (skippedBlock = blockSize)) | 0;
    for (let i = 0; i < skipTable.length; i++) skipTable[i] = multiply((i & 255) << (8 * (i >> 8)), factor);
  }
  let whole = 0;
  for (let start = 0; start < data.length; start += blockSize, at += 4) {
    const low = skipTable[whole & 255] ^ skipTable[256 + ((whole >>> 8) & 255)];
    whole = low ^ skipTable[512 + ((whole >>> 16) & 255)] ^ skipTable[768 + (whole >>> 24)] ^ sums.getInt32(at, true);
  }
  return whole === ~crc32cRaw(-1, data, 0, data.length);
}

/** CRC32C, stored little-endian: btrfs's default. */
export const crc32c: Checksum = defineChecksum('crc32c', 4, (data, start, end, out, at) =>
  storeWord(out, at, ~crc32cRaw(-1, data, start, end)),
);
