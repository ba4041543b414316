import { expect, test } from 'vitest';
import { looksCompressible } from '../../src/codec/heuristic.js';
import { EXTENT, misplaced, noise, prose } from './samples.js';

const SAMPLE = EXTENT / 16;

/** An extent with this sample, and `filler` wherever the heuristic should not look. */
function withSample(sample, filler = noise(EXTENT)) {
  sample.forEach((byte, i) => (filler[(i >> 4) * 256 + (i & 15)] = byte));
  return filler;
}

/** An extent whose sample holds groups of `[values, times each]`, in rising order. */
function withCounts(...groups) {
  const counts = groups.flatMap(([values, times]) => Array(values).fill(times));
  const sample = counts.flatMap((times, value) => Array(times).fill(value));
  expect(sample.length).toBe(SAMPLE);
  return withSample(sample);
}

test('text compresses and noise does not, whatever the length and the memory', () => {
  for (const length of [EXTENT, 100_001, 20_005]) {
    expect(looksCompressible(misplaced(prose(length)))).toBe(true);
    expect(looksCompressible(misplaced(noise(length)))).toBe(false);
  }
});

test('only 16 bytes in every 256 count', () => {
  expect(looksCompressible(withSample(noise(SAMPLE), Buffer.alloc(EXTENT)))).toBe(false);
  expect(looksCompressible(withSample(Buffer.alloc(SAMPLE)))).toBe(true);
});

test('a sample with equal halves compresses', () => {
  const sample = Buffer.concat([noise(SAMPLE / 2), noise(SAMPLE / 2)]);
  expect(looksCompressible(withSample(sample))).toBe(true);
  sample[SAMPLE - 1] ^= 1;
  expect(looksCompressible(withSample(sample))).toBe(false);
});

test('fewer than 64 distinct bytes compress, and so does data too short to hold more', () => {
  expect(looksCompressible(withCounts([62, 130], [1, 132]))).toBe(true);
  for (const length of [0, 1, 17, 700]) expect(looksCompressible(noise(length))).toBe(true);
});

test('a core of 64 values compresses even where entropy would refuse, and one of 65 does not', () => {
  // Both have 6.6 bits of entropy. 90% of the sample is 7,373 bytes.
  expect(looksCompressible(withCounts([13, 116], [51, 115], [51, 5], [141, 4]))).toBe(true);
  expect(looksCompressible(withCounts([12, 116], [52, 115], [52, 5], [140, 4]))).toBe(false);
});

test('a core of 200 values does not compress even where entropy would accept, and one of 199 does', () => {
  // Both have under 5 bits of entropy.
  expect(looksCompressible(withCounts([1, 4402], [220, 15], [35, 14]))).toBe(false);
  expect(looksCompressible(withCounts([1, 4403], [219, 15], [36, 14]))).toBe(true);
});

test('between the two, entropy below 6.4 bits compresses', () => {
  expect(looksCompressible(withCounts([44, 98], [40, 97]))).toBe(true); // 84 values: 6.39 bits
  expect(looksCompressible(withCounts([32, 97], [53, 96]))).toBe(false); // 85 values: 6.41 bits
});
