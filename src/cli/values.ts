// Option values as people type them: in any letter case, and with stray spaces.

import { UsageError } from './usage-error.js';

/** A value that is one word, whatever was typed between its letters. */
export function squeeze(text: string): string {
  return text.replace(/\s+/g, '').toLowerCase();
}

/** A whole number, in decimal or after `0x`. */
export function parseCount(text: string, name: string): number {
  const count = /^(\d+|0x[\da-f]+)$/i.test(text.trim()) ? Number(text.trim()) : NaN;
  if (Number.isSafeInteger(count)) return count;
  throw new UsageError(`${name} must be a whole number with no separators, not '${text}'`);
}

/** Digits alone are an id. */
export function parseSubvolume(text: string): string | number {
  return /^\d+$/.test(text.trim()) ? parseCount(text, 'the id') : text;
}

export function parseThreads(text: string, name: string): number | 'auto' {
  return squeeze(text) === 'auto' ? 'auto' : parseCount(text, name);
}

/** Names other than root would be the host's, and so could mean something else in the image. */
export function parseOwner(text: string, name: string): { uid: number; gid: number } {
  const ids = text
    .split(':')
    .map((part) => (squeeze(part) === 'root' ? 0 : /^\s*\d+\s*$/.test(part) ? Number(part) : NaN));
  if (ids.length === 2 && ids.every((id) => id < 2 ** 32 - 1)) return { uid: ids[0], gid: ids[1] };
  throw new UsageError(`${name} must be two numbers, such as 0:0 or 1000:1000, not '${text}'`);
}

export function parseBoolean(text: string, name: string): boolean {
  const index = ['false', 'true', 'no', 'yes', 'off', 'on', '0', '1'].indexOf(squeeze(text));
  if (index < 0) throw new UsageError(`${name} must be true or false, not '${text}'`);
  return index % 2 === 1;
}
