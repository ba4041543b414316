import fc from 'fast-check';
import { expect } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';

export const EXTENT = 128 * 1024;

function randomSource(seed) {
  const random = new SeededRandom(seed);
  return (limit) => random.uint32() % limit;
}

/** Bytes that do not compress. */
export function noise(length, seed = 1) {
  const next = randomSource(seed);
  return Buffer.alloc(length).map(() => next(256));
}

/** Literals of skewed frequency between repeats of every length and distance, in proportions that the seed picks. */
export function repetitive(length, seed = 1) {
  const next = randomSource(seed);
  const [literalBits, matchBits, valueBits] = [1 + next(9), 2 + next(10), 1 + next(8)];
  const upTo = (bits) => 1 + next(1 << next(bits + 1));
  const data = Buffer.alloc(length);
  for (let at = 0; at < length;) {
    for (let left = upTo(literalBits); left > 0 && at < length; left--) data[at++] = upTo(valueBits) * 37;
    const distance = Math.min(at, upTo(16));
    for (let left = upTo(matchBits); left > 0 && at < length; left--, at++) data[at] = data[at - distance];
  }
  return data;
}

/** Lines of words, like source code. */
export function prose(length, seed = 1) {
  const next = randomSource(seed);
  const letters = (count) => String.fromCharCode(...Array.from({ length: count }, () => 97 + next(1 + next(26))));
  const words = Array.from({ length: 2000 }, () => letters(2 + next(9)));
  let text = '';
  while (text.length < length) text += words[next(1 + next(1 + next(words.length)))] + (next(9) ? ' ' : ';\n  ');
  return Buffer.from(text.slice(0, length));
}

/** Data of up to `maxLength` bytes and of every kind. */
export const anyData = (maxLength = EXTENT) =>
  fc
    .tuple(
      fc.constantFrom(repetitive, repetitive, repetitive, prose, noise, (length) => Buffer.alloc(length, 7)),
      fc.oneof(fc.nat(40), fc.nat(Math.min(9000, maxLength)), fc.nat(maxLength), fc.constant(maxLength)),
      fc.nat(),
    )
    .map(([make, length, seed]) => make(length, seed));

/** A copy of `bytes` at an odd place in shared memory. */
export function misplaced(bytes, offset = 3) {
  const copy = new Uint8Array(new SharedArrayBuffer(bytes.length + offset + 5), offset, bytes.length);
  copy.set(bytes);
  return copy;
}

/** A function that damages a copy of a stream: changed bytes, most of them near the start, and perhaps a cut. */
export const anyDamage = fc
  .tuple(fc.array(fc.tuple(fc.oneof(fc.nat(90), fc.nat()), fc.nat(254)), { maxLength: 3 }), fc.nat(), fc.nat(4))
  .map(([changes, cut, kind]) => (stream) => {
    const copy = Buffer.from(stream);
    for (const [at, bits] of changes) copy[at % copy.length] ^= bits + 1;
    return kind === 0 ? copy.subarray(0, cut % copy.length) : copy;
  });

/** Much faster than `toEqual` on long arrays. */
export function expectSameBytes(actual, expected) {
  expect(actual.length).toBe(expected.length);
  if (Buffer.compare(actual, expected) !== 0)
    expect.fail(`byte ${actual.findIndex((b, i) => b !== expected[i])} differs`);
}
