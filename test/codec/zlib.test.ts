import { constants, deflateSync, inflateSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { chooseLengths } from '../../src/codec/code-lengths.js';
import { decompressZlib } from '../../src/codec/zlib/decoder.js';
import { compressZlib } from '../../src/codec/zlib/encoder.js';
import { holds, seed } from '../support/property.js';
import { anyDamage, anyData, EXTENT, expectSameBytes, noise, prose, repetitive } from './samples.js';

const LEVELS = [1, 2, 3, 4, 5, 6, 7, 8, 9];

function encode(data, level) {
  const output = Buffer.alloc(data.length + 256);
  return output.subarray(0, compressZlib(data, output, level));
}

function decode(stream, length = EXTENT) {
  const output = Buffer.alloc(length);
  return output.subarray(0, decompressZlib(stream, output));
}

/** A stream from fields of `[value, bits]` and from strings, which are Huffman codes. */
function streamOf(...fields) {
  const bitsOf = ([value, count]) => Array.from({ length: count }, (_, i) => (value >> i) & 1);
  const bits = fields.flatMap((field) => (typeof field === 'string' ? [...field].map(Number) : bitsOf(field)));
  const bytes = Buffer.alloc(Math.ceil(bits.length / 8) + 8);
  bits.forEach((bit, i) => (bytes[i >> 3] |= bit << (i & 7)));
  return Buffer.concat([Buffer.of(0x78, 0x01), bytes]);
}

test.each(LEVELS)('node:zlib decodes our level %i, and we decode its', (level) => {
  const strategy = fc.constantFrom(0, 0, constants.Z_FIXED, constants.Z_HUFFMAN_ONLY, constants.Z_RLE);
  holds(
    fc.property(anyData(), strategy, fc.integer({ min: 1, max: 9 }), (data, strategy, memLevel) => {
      expectSameBytes(inflateSync(encode(data, level)), data);
      expectSameBytes(decode(deflateSync(data, { level, strategy, memLevel }), data.length), data);
    }),
    12,
    { seed: seed + level },
  );
});

test('decodes stored blocks, and cuts one that is too long', () => {
  const data = noise(EXTENT);
  expectSameBytes(decode(deflateSync(data, { level: 0 })), data);
  expectSameBytes(decode(deflateSync(data, { level: 0 }), 70_001), data.subarray(0, 70_001));
});

test('finds a repeat at the edge of the window, and none beyond it', () => {
  const repeatedAt = (distance) => Buffer.concat([noise(distance), noise(20_000)]);
  for (const distance of [32_767, 32_768, 32_769]) {
    expectSameBytes(inflateSync(encode(repeatedAt(distance), 9)), repeatedAt(distance));
  }
  expect(encode(repeatedAt(32_767), 9).length).toBeLessThan(34_000);
});

test('higher levels store less, and each at most 1.05 of what node:zlib does', () => {
  const data = prose(EXTENT);
  const sizes = LEVELS.map((level) => encode(data, level).length);
  for (const level of LEVELS) expect(sizes[level - 1]).toBeLessThan(1.05 * deflateSync(data, { level }).length);
  expect(sizes[2]).toBeLessThan(sizes[0]);
  expect(sizes[8]).toBeLessThan(sizes[2]);
});

test('code lengths are complete and within their limit, however skewed the counts', () => {
  const count = fc.oneof(
    fc.constant(0),
    fc.nat(17).map((power) => 2 ** power),
  );
  holds(
    fc.property(fc.array(count, { minLength: 2, maxLength: 100, size: 'max' }), fc.nat(8), (counts, extraBits) => {
      const lengths = new Uint8Array(counts.length);
      chooseLengths(Int32Array.from(counts), 7 + extraBits, lengths);
      expect(Math.max(...lengths)).toBeLessThanOrEqual(7 + extraBits);
      expect(counts.every((count, symbol) => count === 0 || lengths[symbol] > 0)).toBe(true);
      expect(lengths.reduce((sum, length) => sum + (length && 2 ** -length), 0)).toBe(1);
    }),
    200,
  );
});

test('takes exactly the damaged streams that node:zlib takes', () => {
  const streams = [20, 300, 3000].flatMap((length) =>
    [prose, repetitive, noise].flatMap((make) => [encode(make(length), 3), deflateSync(make(length))]),
  );
  holds(
    fc.property(fc.constantFrom(...streams), anyDamage, (stream, damage) => {
      const damaged = damage(stream);
      let expected;
      try {
        expected = inflateSync(damaged);
      } catch {
        return void expect(() => decode(damaged)).toThrow(/^EIO: damaged zlib data: /);
      }
      expectSameBytes(decode(damaged), expected);
    }),
    2000,
  );
});

const fixed = [3, 3];
const dynamic = [5, 3];
// prettier-ignore
test.each([
  ['the stream is cut short', Buffer.alloc(0)],
  ['the header is wrong', Buffer.of(0x78, 0x02, 3, 0)],
  ['the stream needs a preset dictionary', deflateSync('abc', { dictionary: Buffer.from('abc') })],
  ['a block has an unknown type', streamOf([7, 3])],
  ['the two lengths of a stored block disagree', streamOf([1, 8], [1, 16], [1, 16])],
  ['a match starts before the data', streamOf(fixed, '0000001', '00000')],
  ['a literal or length has an unknown code', streamOf(fixed, '11000110')],
  ['a distance has an unknown code', streamOf(fixed, '00110000', '0000001', '11110')],
  ['a block has too many symbols', streamOf(dynamic, [30, 5])],
  ['a Huffman code has too many symbols', streamOf(dynamic, [0, 14], [1, 3], [1, 3], [1, 3])],
  ['a Huffman code is incomplete', streamOf(dynamic, [0, 14], [2, 3])],
  ['a block header has a misplaced repeat', streamOf(dynamic, [0, 14], [1, 3], [1, 3])],
  ['the Adler-32 checksum does not match', streamOf(fixed, '0000000')],
])('says that %s', (cause, stream) => {
  expect(() => decode(stream)).toThrow(`EIO: damaged zlib data: ${cause}`);
});

test('decodes a distance of 15 code bits and 13 extra bits at every alignment', () => {
  // Lengths 0 to 15 each get the four-bit code that spells them.
  const spelled = (length) => length.toString(2).padStart(4, '0');
  const literalLengths = Object.assign(Array(286).fill(0), { 0: 1, 1: 2, 256: 3, 285: 3 });
  const distanceLengths = [...Array(14).keys()].map((i) => i + 1).concat(Array(14).fill(0), 15, 15);
  const header = [dynamic, [29, 5], [29, 5], [15, 4], [0, 9], ...Array(16).fill([4, 3])];
  const codes = [...literalLengths, ...distanceLengths].map(spelled);
  for (let zeros = 0; zeros < 8; zeros++) {
    const tokens = ['0'.repeat(zeros), '10', '0'.repeat(32_767), '111', '1'.repeat(15), [8191, 13], '110'];
    const output = decode(streamOf(...header, ...codes, ...tokens), zeros + 32_768 + 100);
    expect([output.indexOf(1), output.lastIndexOf(1)]).toEqual([zeros, zeros + 32_768]);
  }
});
