import type { Checksum } from './checksum.js';

const POLYNOMIAL = 0x82f63b78;

/** Row `n` advances a byte's remainder over `n` further zero bytes. */
const table = new Int32Array(8 * 256);
for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (-(crc & 1) & POLYNOMIAL);
  table[byte] = crc;
}
for (let i = 256; i < table.length; i++) table[i] = (table[i - 256] >>> 8) ^ table[table[i - 256] & 255];

/** CRC32C of `data[start, end)` from `seed`, with no inversion at either end. The result is unsigned. */
export function crc32cRaw(seed: number, data: Uint8Array, start: number, end: number): number {
  let crc = seed | 0;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    crc =
      table[0x700 + ((crc ^ data[at]) & 255)] ^
      table[0x600 + (((crc >>> 8) ^ data[at + 1]) & 255)] ^
      table[0x500 + (((crc >>> 16) ^ data[at + 2]) & 255)] ^
      table[0x400 + ((crc >>> 24) ^ data[at + 3])] ^
      table[0x300 + data[at + 4]] ^
      table[0x200 + data[at + 5]] ^
      table[0x100 + data[at + 6]] ^
      table[data[at + 7]];
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ table[(crc ^ data[at]) & 255];
  return crc >>> 0;
}

function digest(data: Uint8Array, start: number, end: number, out: Uint8Array, at: number): void {
  const crc = ~crc32cRaw(-1, data, start, end);
  for (let i = 0; i < 4; i++) out[at + i] = crc >>> (8 * i);
}

/** CRC32C, stored little-endian: btrfs's default. */
export const crc32c: Checksum = {
  name: 'crc32c',
  size: 4,
  digest,
  digestBlocks(data, blockSize, out, at) {
    for (let start = 0; start < data.length; start += blockSize, at += 4)
      digest(data, start, start + blockSize, out, at);
  },
};
