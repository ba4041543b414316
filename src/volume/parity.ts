// P is the sum of a row's data columns, and Q the sum of 2^i times column i, over GF(256) with the polynomial 0x11D.
// The columns given to one call have one length, a multiple of 16 bytes, and start at multiples of 4.

import { STRIPE_LENGTH } from '../format/chunk.js';

const scratch: Uint8Array[] = [];
const POWERS = new Uint8Array(255);
const LOGARITHMS = new Uint8Array(256);
for (let i = 0, power = 1; i < 255; i++, power = (power << 1) ^ (power & 0x80 ? 0x11d : 0)) {
  POWERS[i] = power;
  LOGARITHMS[power] = i;
}

function wordsOf(bytes: Uint8Array): Int32Array {
  return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >>> 2);
}

function add(sum: Int32Array, left: Int32Array, right: Int32Array): void {
  for (let i = 0, { length } = sum; i < length; i += 4) {
    sum[i] = left[i] ^ right[i];
    sum[i + 1] = left[i + 1] ^ right[i + 1];
    sum[i + 2] = left[i + 2] ^ right[i + 2];
    sum[i + 3] = left[i + 3] ^ right[i + 3];
  }
}

function addThree(sum: Int32Array, first: Int32Array, second: Int32Array, third: Int32Array): void {
  for (let i = 0, { length } = sum; i < length; i += 4) {
    sum[i] = first[i] ^ second[i] ^ third[i];
    sum[i + 1] = first[i + 1] ^ second[i + 1] ^ third[i + 1];
    sum[i + 2] = first[i + 2] ^ second[i + 2] ^ third[i + 2];
    sum[i + 3] = first[i + 3] ^ second[i + 3] ^ third[i + 3];
  }
}

/** One step of Horner's rule, which doubles four bytes of Q at a time. */
function addToBoth(p: Int32Array, q: Int32Array, column: Int32Array): void {
  for (let i = 0; i < p.length; i++) {
    const word = column[i];
    const sum = q[i];
    p[i] ^= word;
    q[i] = ((sum & 0x7f7f7f7f) << 1) ^ Math.imul((sum >>> 7) & 0x01010101, 0x1d) ^ word;
  }
}

/** Fills `p`, and `q` if it is given, from the data columns. */
export function computeParity(data: readonly Uint8Array[], p: Uint8Array, q?: Uint8Array): void {
  const sum = wordsOf(p);
  let next = data.length - 1;
  if (q) {
    p.set(data[next]);
    q.set(data[next]);
    while (next > 0) addToBoth(sum, wordsOf(q), wordsOf(data[--next]));
    return;
  }
  if (next === 0) return p.set(data[0]);
  let partial = wordsOf(data[next]);
  for (; next >= 2; next -= 2, partial = sum) addThree(sum, partial, wordsOf(data[next - 1]), wordsOf(data[next - 2]));
  if (next === 1) add(sum, partial, wordsOf(data[0]));
}

/** New parity columns for the data columns: P, or P and Q. */
export function parityOf(data: readonly Uint8Array[], count: number): Uint8Array[] {
  const parity = Array.from({ length: count }, () => new Uint8Array(data[0].length));
  computeParity(data, parity[0], parity[1]);
  return parity;
}

/** Whether `columns`, which runs data, P, Q and is at most a stripe long, has the right parity. */
export function agreesWithParity(columns: readonly Uint8Array[], dataCount: number): boolean {
  const stored = columns.slice(dataCount);
  const computed = stored.map(({ length }, index) =>
    (scratch[index] ??= new Uint8Array(STRIPE_LENGTH)).subarray(0, length),
  );
  computeParity(columns.slice(0, dataCount), computed[0], computed[1]);
  return computed.every((bytes, index) => sameColumns(bytes, stored[index]));
}

/** Each byte's product with 2^exponent. */
function productTable(exponent: number): Uint8Array {
  const table = new Uint8Array(256);
  for (let byte = 1; byte < 256; byte++) table[byte] = POWERS[(LOGARITHMS[byte] + exponent + 510) % 255];
  return table;
}

/**
 * The data columns of a row, with the `erased` ones rebuilt in new arrays. `columns` runs data, P, Q, and the contents
 * of its erased members do not matter. No more may be erased than there are parity columns.
 */
export function rebuildData(
  columns: readonly Uint8Array[],
  dataCount: number,
  erased: readonly number[],
): Uint8Array[] {
  const data = columns.slice(0, dataCount);
  const lost = erased.filter((column) => column < dataCount);
  if (lost.length === 0) return data;
  const [first, second] = lost;
  const { length } = columns[0];
  if (lost.length === 1 && !erased.includes(dataCount)) {
    [data[first]] = parityOf(data.with(first, columns[dataCount]), 1);
    return data;
  }

  // With zeros in place of the lost columns, the parity differs from the stored one by just their share.
  for (const column of lost) data[column] = new Uint8Array(length);
  const [p, q] = parityOf(data, 2);
  add(wordsOf(q), wordsOf(q), wordsOf(columns[dataCount + 1]));
  const rebuilt = data[first];
  if (lost.length === 1) {
    const fromQ = productTable(-first);
    for (let i = 0; i < length; i++) rebuilt[i] = fromQ[q[i]];
    return data;
  }
  add(wordsOf(p), wordsOf(p), wordsOf(columns[dataCount]));
  const divisor = LOGARITHMS[POWERS[first % 255] ^ POWERS[second % 255]];
  const fromP = productTable(second - divisor);
  const fromQ = productTable(-divisor);
  for (let i = 0; i < length; i++) rebuilt[i] = fromP[p[i]] ^ fromQ[q[i]];
  add(wordsOf(data[second]), wordsOf(p), wordsOf(rebuilt));
  return data;
}

/** Every set of columns that parity can do without and that includes `lost`: small sets first, and parity before data. */
export function* erasures(lost: readonly number[], columnCount: number, parity: number): Generator<readonly number[]> {
  if (lost.length > parity) return;
  yield lost;
  const others = Array.from({ length: columnCount }, (_, i) => columnCount - 1 - i).filter((i) => !lost.includes(i));
  if (lost.length < parity) for (const column of others) yield [...lost, column];
  if (lost.length + 2 > parity) return;
  for (let i = 1; i < others.length; i++) for (let j = 0; j < i; j++) yield [others[j], others[i]];
}

/** Whether two columns hold the same bytes. */
export function sameColumns(left: Uint8Array, right: Uint8Array): boolean {
  const leftWords = wordsOf(left);
  const rightWords = wordsOf(right);
  for (let i = 0; i < leftWords.length; i++) if (leftWords[i] !== rightWords[i]) return false;
  return true;
}
