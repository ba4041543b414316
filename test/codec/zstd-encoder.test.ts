import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { compressZstd } from '../../src/codec/zstd/encoder.js';
import { holds, runFactor, seed } from '../support/property.js';
import {
  compress,
  decompress,
  EXTENT,
  LEVELS,
  mixtures,
  needsZstd,
  noise,
  records,
  runZstd,
  text,
} from './zstd-samples.js';

const levels = fc.constantFrom(...LEVELS);
const prose = text.subarray(0, EXTENT);

function expectBothDecoders(inputs, frames) {
  expect(runZstd(['-d', '--memory=128KiB'], Buffer.concat(frames)).equals(Buffer.concat(inputs))).toBe(true);
  frames.forEach((frame, i) => expect(decompress(frame).equals(inputs[i]), `input ${i}`).toBe(true));
}

describe('the zstd command decodes, within a window of 128 KiB,', () => {
  const inputs = [
    prose.subarray(0, 20_000),
    records(8000),
    Buffer.alloc(EXTENT),
    noise(5000),
    ...[0, 1, 2, 7, 8, 9, 10, 12, 31, 32, 255, 256, 257].map((length) => prose.subarray(900, 900 + length)),
  ];

  test.for(LEVELS)('level %i', (level, context) => {
    needsZstd(context);
    expectBothDecoders(
      inputs,
      inputs.map((input) => compress(input, level)),
    );
  });

  test('the extremes of each field', (context) => {
    needsZstd(context);
    const random = noise(70_000);
    const words = noise(3 * 512, 3);
    const picks = noise(EXTENT, 4);
    const threeByteMatches = Buffer.alloc(EXTENT).map((_, at) => {
      const word = picks.readUInt16LE(at - (at % 3)) % 512;
      return words[3 * word + (at % 3)];
    });
    const extremes = [
      // Over 65,536 literals before a far match of over 32,768 bytes.
      Buffer.concat([random, random], EXTENT),
      // Over 32,511 sequences.
      threeByteMatches,
      // Literals that are all one byte.
      Buffer.alloc(8, 1),
      // Huffman trees: too deep, with two leaves, with equal weights, and with all 256 symbols.
      noise(EXTENT, 6, (fraction) => -Math.log2(fraction)),
      noise(3000, 7, (fraction) => fraction * 2),
      noise(20_000, 8, (fraction) => fraction * 128),
      noise(40_000, 9, (fraction) => Math.min(fraction * 256, 192)),
      noise(40_000, 10, (fraction) => fraction ** 2 * 256),
      // Each width of the literal count and of the content size.
      ...[1023, 1024, 16_383, 16_384, 65_791, 65_792].map((length) => noise(length, 11, (fraction) => fraction * 100)),
    ];
    for (const level of [1, 3, 5, 13])
      expectBothDecoders(
        extremes,
        extremes.map((input) => compress(input, level)),
      );
  });

  test('generated data', (context) => {
    needsZstd(context);
    const cases = fc.sample(fc.tuple(mixtures, levels), { seed, numRuns: Math.ceil(40 * runFactor) });
    expectBothDecoders(
      cases.map(([input]) => input),
      cases.map(([input, level]) => compress(input, level)),
    );
  });
});

test('any data comes back', () => {
  const data = fc.oneof(mixtures, fc.uint8Array({ maxLength: 300, max: 3 }), fc.uint8Array());
  holds(fc.property(data, levels, (input, level) => decompress(compress(input, level), input.length).equals(input)));
});

test('level 3 stores at most 1.05 of what the zstd command does', (context) => {
  needsZstd(context);
  for (const input of [prose, text.subarray(4 * EXTENT, 5 * EXTENT), records(EXTENT)]) {
    const theirs = runZstd(['-3', '--no-check', `--stream-size=${input.length}`], input);
    expect(compress(input).length / theirs.length).toBeLessThanOrEqual(1.05);
  }
});

test('higher levels store less', () => {
  const sizes = [1, 2, 3, 6, 9, 12, 15].map((level) => compress(prose.subarray(0, 50_000), level).length);
  sizes.slice(1).forEach((size, i) => expect(size).toBeLessThan(sizes[i]));
});

test('the highest level does not spell out runs of a common byte', () => {
  const sparse = noise(50_000, 2, (fraction) => (fraction < 1 / 128 ? fraction * 128 * 256 : 0));
  expect(compress(sparse, 15).length).toBeLessThan(compress(sparse, 3).length);
});

test('a frame does not depend on earlier calls', () => {
  holds(
    fc.property(fc.nat(3000), levels, levels, (length, level, otherLevel) => {
      // The first call leaves the input's own continuation behind it, and the second leaves something else.
      compress(prose.subarray(0, length + 100), level);
      const first = compress(prose.subarray(0, length), level);
      compress(records(length + 100), otherLevel);
      return first.equals(compress(prose.subarray(0, length), level));
    }),
    40,
  );
});

test('a frame that does not fit gives -1 and writes nothing', () => {
  for (const input of [prose.subarray(0, 5000), noise(EXTENT), Buffer.alloc(0)]) {
    const { length } = compress(input);
    const output = Buffer.alloc(length);
    expect(compressZstd(input, output.subarray(0, length - 1), 3)).toBe(-1);
    expect(output.every((byte) => byte === 0)).toBe(true);
    expect(compressZstd(input, output, 3)).toBe(length);
  }
});

test('a bad level and too much input are refused', () => {
  for (const level of [0, 16, 2.5, NaN]) expect(() => compress(prose, level)).toThrow(/EINVAL.*level must be 1 to 15/);
  expect(() => compress(Buffer.alloc(EXTENT + 1))).toThrow(/EINVAL.*at most 131072 bytes/);
});
