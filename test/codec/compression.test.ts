import { deflateSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { compressExtent, decompressExtent, parseCompression } from '../../src/codec/compression.js';
import { holds } from '../support/property.js';
import { anyDamage, anyData, EXTENT, expectSameBytes, misplaced, noise, prose, repetitive } from './samples.js';

const SECTOR = 4096;

describe('parseCompression', () => {
  test.each([
    ['zstd', 'zstd', 3],
    [' ZLib:9\n', 'zlib', 9],
    ['zlib:0', 'zlib', 3],
    ['zlib:10', 'zlib', 9],
    ['zstd:01', 'zstd', 1],
    ['zstd:99999999999999999999', 'zstd', 15],
    ['zstd:-5', 'zstd', 1],
    ['lzo', 'lzo', 1],
    ['lzo:5', 'lzo', 1],
  ])('reads %j', (text, name, level) => expect(parseCompression(text)).toEqual({ name, level }));

  test.each(['no', ' NONE '])('reads %j as off', (text) => expect(parseCompression(text)).toBeUndefined());

  test.each(['', 'gzip', 'constructor', 'no:1', 'zstd3', 'zstd:', 'zlib:-1', 'zlib:1.5', 'zlib:x', 'zlib:1:2', true])(
    'refuses %j with the choices',
    (text) => {
      expect(() => parseCompression(text)).toThrow(/^EINVAL: .*zlib:1 to zlib:9, lzo, zstd, zstd:1 to zstd:15, or no$/);
    },
  );
});

describe.each(['zlib', 'lzo', 'zstd'])('%s', (name) => {
  const compression = parseCompression(name);

  function encode(data) {
    const output = misplaced(new Uint8Array(data.length + SECTOR));
    return output.subarray(0, compressExtent(compression, data, output, SECTOR));
  }

  /** Decodes into dirty memory between two guard bytes. */
  function decode(stream, length) {
    const memory = misplaced(Buffer.alloc(length + 2, 0xaa));
    try {
      decompressExtent(name, stream, memory.subarray(1, -1), SECTOR);
    } finally {
      expect([memory[0], memory.at(-1)]).toEqual([0xaa, 0xaa]);
    }
    return memory.subarray(1, -1);
  }

  test('ignores padding, fills after a short stream and cuts a long one, in unaligned shared memory', () => {
    holds(
      fc.property(anyData(), fc.nat(SECTOR), fc.nat(EXTENT + SECTOR), (data, padding, length) => {
        const stream = misplaced(Buffer.concat([encode(misplaced(data)), Buffer.alloc(padding)]));
        for (const wanted of [data.length, data.length >> 1, length]) {
          expectSameBytes(decode(stream, wanted), Buffer.concat([data], wanted));
        }
      }),
      40,
    );
  });

  test.each([3906, 4097, EXTENT - 1])('shrinks and restores %i bytes of text', (length) => {
    const stream = encode(prose(length));
    expect(stream.length).toBeLessThan(0.9 * length);
    expectSameBytes(decode(stream, length), prose(length));
  });

  test('fits an output of exactly its length, and gives -1 for less', () => {
    for (const data of [prose(20_000), noise(20_000), Buffer.alloc(1)]) {
      const { length } = encode(data);
      const results = [length, length - 1, 0].map((room) =>
        compressExtent(compression, data, Buffer.alloc(room), SECTOR),
      );
      expect(results).toEqual([length, -1, -1]);
    }
  });

  test('gives the same bytes whatever came before', () => {
    holds(
      fc.property(anyData(20_000), anyData(40_000), (data, other) => {
        const first = encode(data);
        decode(encode(Buffer.concat([data, other])), EXTENT);
        expectSameBytes(encode(data), first);
      }),
      25,
    );
  });

  test('refuses more than an extent, and a level that is none', () => {
    expect(() => encode(Buffer.alloc(EXTENT + 1))).toThrow(/^EINVAL: .*at most 131072 bytes/);
    expect(() => compressExtent({ name, level: 0 }, noise(9), noise(99), SECTOR)).toThrow(/^EINVAL: .*level/);
  });

  test('damage gives EIO or bytes that owe nothing to earlier calls', () => {
    const streams = [100, 5000, 17_000].flatMap((length) => [encode(prose(length)), encode(repetitive(length))]);
    const others = [encode(noise(17_000)), encode(prose(17_000, 2))];
    const outcome = (stream, earlier) => {
      decode(earlier, 17_000);
      try {
        return decode(stream, 17_000);
      } catch (error) {
        expect(error.message).toMatch(`EIO: damaged ${name} data: `);
        return Buffer.from(error.message);
      }
    };
    holds(
      fc.property(fc.constantFrom(...streams), anyDamage, (stream, damage) => {
        expectSameBytes(outcome(damage(stream), others[0]), outcome(damage(stream), others[1]));
      }),
      400,
    );
  });

  test.each([0, SECTOR])('%i zeros are not a stream', (length) => {
    expect(() => decode(Buffer.alloc(length), EXTENT)).toThrow(`EIO: damaged ${name} data: `);
  });
});

test('a zlib stream of far more than an extent is cut', () => {
  const output = Buffer.alloc(EXTENT);
  decompressExtent('zlib', deflateSync(Buffer.alloc(50 * EXTENT, 1)), output, SECTOR);
  expectSameBytes(output, Buffer.alloc(EXTENT, 1));
});
