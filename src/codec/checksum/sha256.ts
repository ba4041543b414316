// SHA-256, from FIPS 180-4, whose names the working variables keep.
import { nativeSha256 } from '#platform';
import { viewOf } from '../../base/bytes.js';
import { defineChecksum, type Checksum } from './checksum.js';

const BLOCK_BYTES = 64;
/** Below this, a call into the host costs more than it saves. */
const MIN_NATIVE_BYTES = 256;

const initialState = new Int32Array(8);
const roundConstants = new Int32Array(64);
const state = new Int32Array(8);
const schedule = new Int32Array(64);
const lastBlocks = new Uint8Array(2 * BLOCK_BYTES);
const lastBlocksView = viewOf(lastBlocks);

/** The constants are the first 32 bits of the fractions of the primes' square and cube roots. */
function deriveConstants(): void {
  const primes: number[] = [];
  for (let candidate = 2; primes.length < roundConstants.length; candidate++) {
    if (primes.every((prime) => candidate % prime !== 0)) primes.push(candidate);
  }
  initialState.set(primes.slice(0, 8).map((prime) => Math.sqrt(prime) * 2 ** 32));
  roundConstants.set(primes.map((prime) => Math.cbrt(prime) * 2 ** 32));
}

function rotate(word: number, bits: number): number {
  return (word >>> bits) | (word << (32 - bits));
}

function expandSchedule(view: DataView, at: number): void {
  for (let i = 0; i < 16; i++) schedule[i] = view.getInt32(at + 4 * i);
  for (let i = 16; i < 64; i++) {
    const far = schedule[i - 15];
    const near = schedule[i - 2];
    const sigma0 = rotate(far, 7) ^ rotate(far, 18) ^ (far >>> 3);
    const sigma1 = rotate(near, 17) ^ rotate(near, 19) ^ (near >>> 10);
    schedule[i] = schedule[i - 16] + sigma0 + schedule[i - 7] + sigma1;
  }
}

function compress(view: DataView, at: number): void {
  expandSchedule(view, at);
  let a = state[0];
  let b = state[1];
  let c = state[2];
  let d = state[3];
  let e = state[4];
  let f = state[5];
  let g = state[6];
  let h = state[7];
  for (let i = 0; i < 64; i++) {
    const sum1 = rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25);
    const sum0 = rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22);
    const t1 = (h + roundConstants[i] + schedule[i] + (g ^ (e & (f ^ g))) + sum1) | 0;
    const t2 = (sum0 + ((a & b) | (c & (a | b)))) | 0;
    h = g;
    g = f;
    f = e;
    e = (d + t1) | 0;
    d = c;
    c = b;
    b = a;
    a = (t1 + t2) | 0;
  }
  state[0] += a;
  state[1] += b;
  state[2] += c;
  state[3] += d;
  state[4] += e;
  state[5] += f;
  state[6] += g;
  state[7] += h;
}

/** Our own SHA-256, for hosts that have no synchronous one. */
export const portableSha256: Checksum = defineChecksum('sha256', 32, (data, start, end, out, at) => {
  if (initialState[0] === 0) deriveConstants();
  state.set(initialState);
  const view = viewOf(data);
  const length = end - start;
  for (; start + BLOCK_BYTES <= end; start += BLOCK_BYTES) compress(view, start);

  lastBlocks.fill(0).set(data.subarray(start, end));
  lastBlocks[end - start] = 0x80;
  const paddedLength = end - start + 9 <= BLOCK_BYTES ? BLOCK_BYTES : 2 * BLOCK_BYTES;
  lastBlocksView.setUint32(paddedLength - 8, length / 2 ** 29);
  lastBlocksView.setUint32(paddedLength - 4, length << 3);
  for (let block = 0; block < paddedLength; block += BLOCK_BYTES) compress(lastBlocksView, block);
  for (let i = 0; i < 32; i++) out[at + i] = state[i >> 2] >>> (24 - 8 * (i & 3));
});

/** SHA-256: the host's where it has one. */
export const sha256: Checksum = defineChecksum('sha256', 32, (data, start, end, out, at) => {
  if (nativeSha256 && end - start >= MIN_NATIVE_BYTES) out.set(nativeSha256(data.subarray(start, end)), at);
  else portableSha256.digest(data, start, end, out, at);
});
