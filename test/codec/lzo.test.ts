import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { compressLzo, decompressLzo } from '../../src/codec/lzo/framing.js';
import { describeWith } from '../support/judges.js';
import { holds } from '../support/property.js';
import { anyData, EXTENT, expectSameBytes, noise, prose, repetitive } from './samples.js';

const END_MARK = [0x11, 0, 0];
const LARGEST_SECTOR = 65_536;

function encode(data, sectorSize = 4096) {
  const output = Buffer.alloc(EXTENT + 8192);
  return output.subarray(0, compressLzo(data, output, sectorSize));
}

function decode(stream, sectorSize = 4096) {
  const output = Buffer.alloc(EXTENT);
  return output.subarray(0, decompressLzo(stream, output, sectorSize));
}

/** An extent of one segment. */
function frame(segment) {
  const extent = Buffer.concat([Buffer.alloc(8), Buffer.from(segment)]);
  extent.writeUInt32LE(extent.length, 0);
  extent.writeUInt32LE(segment.length, 4);
  return extent;
}

describeWith('lzop')('lzop', () => {
  // Without checksums, its file is a header, then each block under two big-endian lengths, then a zero.
  const lzop = (input, option) => execFileSync('lzop', ['--no-checksum', option], { input });
  const header = () => lzop(Buffer.alloc(0), '-1').subarray(0, -4);
  const repeatAt = (distance) => Buffer.concat([noise(40), Buffer.alloc(distance - 40), noise(40)]);
  const distances = [2048, 2049, 16_384, 16_385, 32_767, 32_768, 49_151, 49_152];
  const inputs = [prose(LARGEST_SECTOR), prose(4096), Buffer.alloc(4096), ...distances.map(repeatAt)];
  // The zeros make sure that each one shrinks: lzop stores any other block as it is.
  for (let seed = 0; seed < 6; seed++)
    inputs.push(Buffer.concat([repetitive(60_000 >> seed, seed), Buffer.alloc(999)]));

  test('decodes our streams', () => {
    const blocks = inputs.flatMap((data) => {
      const segment = encode(data, LARGEST_SECTOR).subarray(8);
      const lengths = Buffer.alloc(8);
      lengths.writeUInt32BE(data.length, 0);
      lengths.writeUInt32BE(segment.length, 4);
      return [lengths, segment];
    });
    expectSameBytes(lzop(Buffer.concat([header(), ...blocks, Buffer.alloc(4)]), '-d'), Buffer.concat(inputs));
  });

  test.each(['-1', '-3', '-8'])('at %s makes streams that we decode', (level) => {
    const lengthAt = header().length + 4;
    for (const data of inputs) {
      // Counted from the end, since the best levels put a checksum before the stream all the same.
      const file = lzop(data, level);
      expectSameBytes(decode(frame(file.subarray(-4 - file.readUInt32BE(lengthAt), -4)), LARGEST_SECTOR), data);
    }
  });
});

test('round-trips at every sector size', () => {
  holds(
    fc.property(anyData(), fc.constantFrom(4096, 8192, 16_384, 32_768, LARGEST_SECTOR), (data, sectorSize) => {
      expectSameBytes(decode(encode(data, sectorSize), sectorSize), data);
    }),
  );
});

describe.each([0, 1, 2, 3, 4])('a segment that ends %i bytes before a sector’s end', (gap) => {
  const candidates = Array.from({ length: 100 }, (_, i) => noise(4096).fill(0, 0, 20 + i));
  const sector = candidates.find((data) => encode(data).length === 4096 - gap);

  test('is followed by zeros only if the next length would straddle', () => {
    const data = Buffer.concat([sector, prose(3000)]);
    const stream = encode(data);
    const header = gap < 4 ? 4096 : 4092;
    expect([...stream.subarray(4096 - gap, header)]).toEqual(Array(gap % 4).fill(0));
    expect(stream.readUInt32LE(header)).toBe(stream.length - header - 4);
    expect(stream.readUInt32LE(0)).toBe(stream.length);
    expectSameBytes(decode(stream), data);
  });

  test('may be the last, whether or not the total counts the zeros', () => {
    const stream = Buffer.concat([encode(sector)], 4096);
    expectSameBytes(decode(stream), sector);
    stream.writeUInt32LE(gap < 4 ? 4096 : 4092, 0);
    expectSameBytes(decode(stream), sector);
  });
});

test.each([
  ['it claims a length of 0 bytes', Buffer.alloc(4096)],
  ['it claims a length of 13 bytes, and 12 are there', frame([18, 1, ...END_MARK]).subarray(0, -1)],
  ['a segment runs past the end of the extent', frame(END_MARK).fill(255, 4, 8)],
  ['a segment is cut short', frame([])],
  ['a segment is cut short', frame([30, 1, 2])],
  ['a segment is cut short', frame([18, 1, 0x11, 0])],
  ['a segment is cut short', frame(Buffer.alloc(4000))],
  ['a segment has a misplaced end mark', frame([18, 1, ...END_MARK, 0])],
  ['a match starts before its segment', frame([18, 1, 0x44, 0, ...END_MARK])],
  ['a segment decodes to more than a sector', frame([18, 1, 0x20, ...Array(16).fill(0), 1, 0, 0, ...END_MARK])],
])('says that %s', (cause, stream) => {
  expect(() => decode(stream)).toThrow(`EIO: damaged lzo data: ${cause}`);
});
