// The 512-byte header that ustar, pax and GNU archives share, from POSIX and GNU tar's manual.

import { BtrfsError } from '../../../base/errors.js';
import { decodeText } from '../../../base/text.js';
import { Mode } from '../../../format/inode-item.js';

export const BLOCK = 512;

/** Where a field starts, and its length. */
export type Place = readonly [at: number, length: number];

export const Field = {
  NAME: [0, 100],
  MODE: [100, 8],
  UID: [108, 8],
  GID: [116, 8],
  SIZE: [124, 12],
  MTIME: [136, 12],
  CHECKSUM: [148, 8],
  TYPE: [156, 1],
  LINK: [157, 100],
  MAGIC: [257, 8],
  MAJOR: [329, 8],
  MINOR: [337, 8],
  PREFIX: [345, 155],
} as const satisfies Record<string, Place>;

export const HARD_LINK = '1';
/** The type flag of each kind of file. */
export const TYPE_FLAGS: ReadonlyMap<number, string> = new Map([
  [Mode.FILE, '0'],
  [Mode.SYMLINK, '2'],
  [Mode.CHARACTER_DEVICE, '3'],
  [Mode.BLOCK_DEVICE, '4'],
  [Mode.DIRECTORY, '5'],
  [Mode.FIFO, '6'],
]);

const SPACE = 0x20;
const ZERO = 0x30;

export function malformed(reason: string): BtrfsError {
  return new BtrfsError('EINVAL', `the tar archive is damaged: ${reason}`);
}

/** The bytes that fill the last block of `length` bytes. */
export function padding(length: number): number {
  return (BLOCK - (length % BLOCK)) % BLOCK;
}

/** The text of a field, up to its first NUL. */
export function readText(bytes: Uint8Array, [at, length]: Place): string {
  let end = at;
  while (end < at + length && bytes[end] !== 0) end++;
  return decodeText(bytes, at, end);
}

/** A number in octal, or in GNU's base 256, which the first byte's top bit marks. Anything else is NaN. */
export function readNumber(bytes: Uint8Array, [at, length]: Place): number {
  const end = at + length;
  let value = 0;
  if (bytes[at] & 0x80) {
    value = (bytes[at] & 0x3f) - (bytes[at] & 0x40);
    while (++at < end) value = value * 256 + bytes[at];
    return Number.isSafeInteger(value) ? value : NaN;
  }
  while (at < end && bytes[at] === SPACE) at++;
  for (; at < end && bytes[at] >= ZERO && bytes[at] < ZERO + 8; at++) value = value * 8 + bytes[at] - ZERO;
  return at === end || bytes[at] === 0 || bytes[at] === SPACE ? value : NaN;
}

/** The sum of a header's bytes, with spaces for the checksum itself. Old tars took them as signed. */
export function sumHeader(header: Uint8Array, signed = false): number {
  const [at, length] = Field.CHECKSUM;
  let sum = length * SPACE;
  for (let i = 0; i < BLOCK; i++) if (i < at || i >= at + length) sum += signed ? (header[i] << 24) >> 24 : header[i];
  return sum;
}

export function isHeader(header: Uint8Array): boolean {
  const stored = readNumber(header, Field.CHECKSUM);
  return stored === sumHeader(header) || stored === sumHeader(header, true);
}

/** `value` as a count, an id or an offset. Text is decimal. */
export function requireCount(value: number | string, what: string): number {
  const count = typeof value === 'number' ? value : /^\d+$/.test(value) ? Number(value) : NaN;
  if (Number.isSafeInteger(count) && count >= 0) return count;
  throw malformed(`${what} is not a valid number`);
}
