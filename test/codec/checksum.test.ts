import { expect, test } from 'vitest';
import { crc32cRaw } from '../../src/codec/checksum/crc32c.js';

test('CRC32C gives the published check value and the hash of a known name', () => {
  expect(~crc32cRaw(-1, Buffer.from('123456789'), 0, 9) >>> 0).toBe(0xe3069283);
  expect(crc32cRaw(0xfffffffe, Buffer.from('default'), 0, 7)).toBe(2378154706);
});
