import { BtrfsError } from './errors.js';

/** A number of bytes, or text as people type it for btrfs: `'512M'`, `'1g'`, `'1.5 GiB'`. @public */
export type Size = number | string;

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

const UNITS = 'kmgtpe';

/** Turns a {@link Size} into bytes. As in btrfs-progs, every unit is a power of 1,024. `what` names it in errors. */
export function parseSize(size: Size, what = 'size'): number {
  const bytes = typeof size === 'string' ? parseText(size, what) : size;
  if (typeof bytes !== 'number' || !Number.isInteger(bytes) || bytes < 0) {
    throw new BtrfsError('EINVAL', `${what} must be a whole number of bytes or text such as '512M', not ${size}`);
  }
  if (!Number.isSafeInteger(bytes)) throw new BtrfsError('EOVERFLOW', `${what} ${size} is more than 2^53 - 1 bytes`);
  return bytes;
}

function parseText(text: string, what: string): number {
  const match = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtpe])(?:i?b|i)?|b|bytes?)?$/.exec(text.trim().toLowerCase());
  if (!match) {
    const hint = /\d,\d/.test(text)
      ? 'a comma is ambiguous: write a decimal point, and no thousands separator'
      : "write a number and one of K, M, G, T or P, such as '512M' or '1.5 GiB'";
    throw new BtrfsError('EINVAL', `${what} '${text}' is not understood: ${hint}`);
  }
  const value = Number(match[1]);
  return match[2] ? Math.floor(value * 1024 ** (UNITS.indexOf(match[2]) + 1)) : value;
}

/** A size for people to read, such as `1.5 GiB`. */
export function formatSize(bytes: number): string {
  let power = 0;
  while (power < UNITS.length && bytes >= 1024 ** (power + 1)) power++;
  if (power === 0) return `${bytes} bytes`;
  return `${Number((bytes / 1024 ** power).toFixed(2))} ${UNITS[power - 1].toUpperCase()}iB`;
}

/** The greatest multiple of `unit` that is at most `value`. Exact beyond 32 bits, unlike a mask. */
export function alignDown(value: number, unit: number): number {
  return Math.floor(value / unit) * unit;
}

/** The least multiple of `unit` that is at least `value`. */
export function alignUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}
