import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { crc32cAddsUp, crc32cRaw, crc32cZeros, portableCrc32cRaw } from '../../src/codec/checksum/crc32c.js';
import { checksumByName } from '../../src/codec/checksum/index.js';
import { portableSha256 } from '../../src/codec/checksum/sha256.js';
import { itWith } from '../support/judges.js';
import { holds } from '../support/property.js';
import { expectSameBytes, misplaced, noise } from './samples.js';

const data = noise(70_000);
const lengths = [...Array(260).keys(), 4096, 16_352, 65_504];

function hex(checksum, bytes) {
  const out = Buffer.alloc(checksum.size);
  checksum.digest(bytes, 0, bytes.length, out, 0);
  return out.toString('hex');
}

function crcByBits(seed, bytes) {
  let crc = seed;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0x82f63b78 : crc >>> 1;
  }
  return crc >>> 0;
}

describe('CRC32C', () => {
  test('gives the published values and the hashes of known names', () => {
    const crc32c = checksumByName('crc32c');
    expect(hex(crc32c, Buffer.from('123456789'))).toBe('839206e3');
    expect(hex(crc32c, Buffer.alloc(32))).toBe('aa36918a');
    expect(hex(crc32c, Buffer.alloc(32, 255))).toBe('43aba862');
    expect(crc32cRaw(0xfffffffe, Buffer.from('default'), 0, 7)).toBe(2378154706);
    expect(crc32cRaw(0xfffffffe, Buffer.from('vrsvxkqp'), 0, 8)).toBe(388736494);
  });

  test('agrees with the definition for any seed, start and length', () => {
    const length = fc.oneof(fc.nat(40), fc.integer({ min: 1260, max: 1320 }), fc.nat(69_000), fc.constant(16_384));
    holds(
      fc.property(fc.nat(0xffffffff), fc.nat(99), length, (seed, start, count) => {
        const expected = crcByBits(seed, data.subarray(start, start + count));
        for (const raw of [crc32cRaw, portableCrc32cRaw]) expect(raw(seed, data, start, start + count)).toBe(expected);
      }),
      200,
    );
  });

  test('agrees with the definition around the sizes at which long inputs are cut into pieces', () => {
    const long = noise(200_000);
    const edges = [12_288, 65_536, 65_536 + 1696, 2 * 65_536 + 1696, 190_000];
    for (const length of edges.flatMap((edge) => [edge - 32, edge - 1, edge, edge + 31, edge + 32])) {
      for (const start of [0, 3, 4, 8]) {
        const expected = crcByBits(0x89abcdef, long.subarray(start, start + length));
        expect(crc32cRaw(0x89abcdef, long, start, start + length)).toBe(expected);
      }
    }
  });

  test('adds up the digests of blocks of any size, one after the other', () => {
    for (const size of [4096, 8192, 4096, 16_384]) {
      const [blocks, sums] = [data.subarray(0, 4 * size), new Uint8Array(16)];
      checksumByName('crc32c').digestBlocks(blocks, size, sums, 0);
      expect(crc32cAddsUp(blocks, size, new DataView(sums.buffer), 0)).toBe(true);
    }
  });

  test('adds up the digests of blocks, unless bits flipped or blocks changed places', () => {
    holds(
      fc.property(fc.integer({ min: 2, max: 17 }), fc.nat(), fc.nat(), (count, first, step) => {
        const blocks = Buffer.from(data.subarray(0, count * 4096));
        const sums = new Uint8Array(4 + count * 4);
        checksumByName('crc32c').digestBlocks(blocks, 4096, sums, 4);
        const addsUp = (bytes) => crc32cAddsUp(bytes, 4096, new DataView(sums.buffer), 4);
        const [one, other] = [first % count, (first + 1 + (step % (count - 1))) % count].map((block) => block * 4096);
        expect(addsUp(blocks)).toBe(true);
        const swapped = Buffer.from(blocks);
        blocks.copy(swapped, one, other, other + 4096);
        blocks.copy(swapped, other, one, one + 4096);
        expect(addsUp(swapped)).toBe(false);
        for (const block of [one, other]) {
          blocks[block + (step % 4096)] ^= 1;
          expect(addsUp(blocks)).toBe(false);
        }
      }),
      100,
    );
  });

  test('skips any number of zeros', () => {
    holds(
      fc.property(fc.nat(0xffffffff), fc.nat(65_536), (seed, count) => {
        expect(crc32cZeros(seed, count)).toBe(crcByBits(seed, new Uint8Array(count)));
      }),
      100,
    );
  });
});

describe('xxhash64', () => {
  const xxhash = checksumByName('xxhash');

  test('gives the published values, little-endian', () => {
    expect(hex(xxhash, Buffer.alloc(0))).toBe('99e9d85137db46ef');
    expect(hex(xxhash, Buffer.from('abc'))).toBe('990977adf52cbc44');
  });

  itWith('zstd')('agrees with the zstd command, whose frames end in its low half', () => {
    const inputs = [1, 4, 7, 8, 15, 31, 32, 33, 63, 64, 95, 4096, 16_352].map((length) => data.subarray(0, length));
    for (const input of [...inputs, Buffer.alloc(4096), Buffer.alloc(4096, 255)]) {
      const frame = execFileSync('zstd', ['-1', '--check'], { input });
      expect(hex(xxhash, input).slice(0, 8)).toBe(frame.subarray(-4).toString('hex'));
    }
  });
});

test('SHA-256, ours and the host’s, agrees with node:crypto', () => {
  for (const input of lengths.map((length) => data.subarray(0, length))) {
    const expected = createHash('sha256').update(input).digest('hex');
    expect(hex(portableSha256, input)).toBe(expected);
    expect(hex(checksumByName('sha256'), input)).toBe(expected);
  }
});

describe('BLAKE2b-256', () => {
  const blake2 = checksumByName('blake2');

  test('gives the published value', () => {
    expect(hex(blake2, Buffer.from('abc'))).toBe('bddd813c634239723171ef3fee98579b94964e3bb1cb3e427262c8c068d52319');
  });

  itWith('python3')('agrees with Python’s hashlib', () => {
    const script = `import hashlib, sys
data = sys.stdin.buffer.read()
for n in [${lengths}]: print(hashlib.blake2b(data[:n], digest_size=32).hexdigest())`;
    const expected = execFileSync('python3', ['-c', script], { input: data, encoding: 'utf8' }).trim().split(/\s+/);
    expect(lengths.map((length) => hex(blake2, data.subarray(0, length)))).toEqual(expected);
  });
});

describe.each([...['crc32c', 'xxhash', 'sha256', 'blake2'].map(checksumByName), portableSha256])(
  '$name',
  (checksum) => {
    test('digests a range into the same unaligned, shared buffer', () => {
      const block = misplaced(data.subarray(0, 5000));
      const expected = Buffer.from(block);
      expected.write(hex(checksum, data.subarray(33, 4990)), 1, 'hex');
      checksum.digest(block, 33, 4990, block, 1);
      expectSameBytes(block, expected);
    });

    test('digests each block of a buffer', () => {
      const out = Buffer.alloc(2 + 3 * checksum.size);
      checksum.digestBlocks(misplaced(data.subarray(0, 3 * 4096)), 4096, out, 1);
      const digests = [0, 4096, 8192].map((start) => hex(checksum, data.subarray(start, start + 4096)));
      expect(out.toString('hex')).toBe(`00${digests.join('')}00`);
    });
  },
);

test('names take any case, spaces and aliases, and a wrong one lists the choices', () => {
  const names = [' CRC32C ', 'XXHash64', 'Blake2b'].map((name) => checksumByName(name).name);
  expect(names).toEqual(['crc32c', 'xxhash', 'blake2']);
  for (const name of ['md5', '', 'constructor', undefined, 4]) {
    expect(() => checksumByName(name)).toThrow(/^EINVAL: unknown checksum .*crc32c, xxhash, sha256, blake2$/);
  }
});
