// BLAKE2b, from RFC 7693, whose names the mixing function keeps. A 64-bit value is two 32-bit halves, low first.
import { viewOf } from '../../base/bytes.js';
import { storeWord } from '../words.js';
import { defineChecksum, type Checksum } from './checksum.js';

const BLOCK_BYTES = 128;
const DIGEST_BYTES = 32;
const ROUNDS = 12;
/** Depth 1, fan-out 1, no key, and the digest's length. */
const PARAMETERS = 0x01010000 | DIGEST_BYTES;

// prettier-ignore
const IV = Int32Array.of(
  0xf3bcc908, 0x6a09e667, 0x84caa73b, 0xbb67ae85, 0xfe94f82b, 0x3c6ef372, 0x5f1d36f1, 0xa54ff53a,
  0xade682d1, 0x510e527f, 0x2b3e6c1f, 0x9b05688c, 0xfb41bd6b, 0x1f83d9ab, 0x137e2179, 0x5be0cd19,
);
/** The order of the message's words in each round, a hexadecimal digit for each. */
// prettier-ignore
const SIGMA = [
  '0123456789abcdef', 'ea489fd61c02b753', 'b8c052fdae367194', '7931dcbe265a40f8', '905724afe1bc683d',
  '2c6a0b834d75fe19', 'c51fed4a0763928b', 'db7ec13950f4862a', '6fe9b308c2d714a5', 'a2847615fb9e3cd0',
];
const messageOrder = new Uint8Array(16 * ROUNDS).map((_, i) => 2 * parseInt(SIGMA[(i >> 4) % 10][i & 15], 16));

const state = new Int32Array(16);
const work = new Int32Array(32);
const message = new Int32Array(32);
const lastBlock = new Uint8Array(BLOCK_BYTES);
const lastBlockView = viewOf(lastBlock);

/** 1 if adding `addend` overflowed into `sum`. A comparison used as a number compiles without a branch. */
function carry(sum: number, addend: number): number {
  return +(sum >>> 0 < addend >>> 0);
}

/** Each round applies the function G to four columns of `work`, then to four diagonals. G is too long to be inlined. */
function mixRounds(): void {
  for (let step = 0; step < 16 * ROUNDS; step += 2) {
    const slant = (step >> 2) & 2;
    const a = step & 6;
    const b = 8 | ((a + slant) & 6);
    const c = 16 | ((a + 2 * slant) & 6);
    const d = 24 | ((a + 3 * slant) & 6);
    let aLow = work[a];
    let aHigh = work[a + 1];
    let bLow = work[b];
    let bHigh = work[b + 1];
    let cLow = work[c];
    let cHigh = work[c + 1];

    const x = messageOrder[step];
    let partial = (aLow + message[x]) | 0;
    aHigh = (aHigh + message[x + 1] + carry(partial, aLow)) | 0;
    aLow = (partial + bLow) | 0;
    aHigh = (aHigh + bHigh + carry(aLow, partial)) | 0;
    let dLow = work[d + 1] ^ aHigh;
    let dHigh = work[d] ^ aLow;
    cLow = (cLow + dLow) | 0;
    cHigh = (cHigh + dHigh + carry(cLow, dLow)) | 0;
    let low = bLow ^ cLow;
    let high = bHigh ^ cHigh;
    bLow = (low >>> 24) | (high << 8);
    bHigh = (high >>> 24) | (low << 8);

    const y = messageOrder[step + 1];
    partial = (aLow + message[y]) | 0;
    aHigh = (aHigh + message[y + 1] + carry(partial, aLow)) | 0;
    aLow = (partial + bLow) | 0;
    aHigh = (aHigh + bHigh + carry(aLow, partial)) | 0;
    low = dLow ^ aLow;
    high = dHigh ^ aHigh;
    dLow = (low >>> 16) | (high << 16);
    dHigh = (high >>> 16) | (low << 16);
    cLow = (cLow + dLow) | 0;
    cHigh = (cHigh + dHigh + carry(cLow, dLow)) | 0;
    low = bLow ^ cLow;
    high = bHigh ^ cHigh;

    work[a] = aLow;
    work[a + 1] = aHigh;
    work[b] = (low << 1) | (high >>> 31);
    work[b + 1] = (high << 1) | (low >>> 31);
    work[c] = cLow;
    work[c + 1] = cHigh;
    work[d] = dLow;
    work[d + 1] = dHigh;
  }
}

function compress(view: DataView, at: number, bytesSoFar: number, isLast: boolean): void {
  for (let i = 0; i < 32; i++) message[i] = view.getInt32(at + 4 * i, true);
  for (let i = 0; i < 16; i++) {
    work[i] = state[i];
    work[16 + i] = IV[i];
  }
  work[24] ^= bytesSoFar;
  work[25] ^= bytesSoFar / 2 ** 32;
  if (isLast) {
    work[28] = ~work[28];
    work[29] = ~work[29];
  }
  mixRounds();
  for (let i = 0; i < 16; i++) state[i] ^= work[i] ^ work[16 + i];
}

/** BLAKE2b with a digest of 256 bits and no key. */
export const blake2b: Checksum = defineChecksum('blake2', DIGEST_BYTES, (data, start, end, out, at) => {
  state.set(IV);
  state[0] ^= PARAMETERS;
  const view = viewOf(data);
  let block = start;
  for (; block + BLOCK_BYTES < end; block += BLOCK_BYTES) compress(view, block, block + BLOCK_BYTES - start, false);
  lastBlock.fill(0).set(data.subarray(block, end));
  compress(lastBlockView, 0, end - start, true);
  for (let i = 0; i < DIGEST_BYTES / 4; i++) storeWord(out, at + 4 * i, state[i]);
});
