// The several ways in which Node's `read` and `write` take a part of a buffer and a position.

import { toInteger, toView, wrongType } from './values.js';

/** A part of a buffer, and where in the file it belongs. @public */
export interface TransferOptions {
  /** Where the part starts in the buffer: 0 by default. */
  offset?: number | null;
  /** Its length: by default, the rest of the buffer. */
  length?: number | null;
  /** Where it lies in the file. Left out, null or -1, that is the file's own position, which then moves on. */
  position?: number | bigint | null;
}

/** A position in a file, or nothing for the file's own. */
export function toPosition(position: unknown): number | undefined {
  if (position === undefined || position === null) return undefined;
  const value = toInteger(typeof position === 'bigint' ? Number(position) : position, 'position', -1);
  return value < 0 ? undefined : value;
}

export function toPart(buffer: unknown, offset: unknown, length: unknown): Uint8Array {
  const bytes = toView(buffer, 'buffer');
  const start = toInteger(offset ?? 0, 'offset', 0, bytes.length);
  const count = toInteger(length ?? bytes.length - start, 'length', 0, bytes.length - start);
  return count === bytes.length ? bytes : new Uint8Array(bytes.buffer, bytes.byteOffset + start, count);
}

export function toViews(buffers: unknown): Uint8Array[] {
  if (!Array.isArray(buffers)) throw wrongType('buffers', 'an array of typed arrays', buffers);
  return buffers.map((buffer) => toView(buffer, 'each of the buffers'));
}
