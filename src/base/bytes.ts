import { BtrfsError } from './errors.js';

export const TWO_32 = 0x1_0000_0000;
/** A 64-bit value whose high half reaches this does not fit a `number`. */
const UNSAFE_HIGH_HALF = 0x20_0000;
export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** A view of exactly the given bytes. */
export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Reads a little-endian unsigned 64-bit value, and refuses one that a `number` would round. */
export function getU64(view: DataView, at: number): number {
  const high = view.getUint32(at + 4, true);
  if (high === 0) return view.getUint32(at, true);
  if (high >= UNSAFE_HIGH_HALF) throw overflow(view.getBigUint64(at, true));
  return high * TWO_32 + view.getUint32(at, true);
}

/** Reads a little-endian signed 64-bit value. It rounds beyond 2^53, so use it only where that does no harm. */
export function getI64(view: DataView, at: number): number {
  return joinHalves(view.getInt32(at + 4, true), view.getInt32(at, true));
}

/** The number that two 32-bit halves make. */
export function joinHalves(high: number, low: number): number {
  // A product would be a double, and so would every field that it is ever stored in, each with a box of its own.
  return high === 0 ? low >>> 0 : high * TWO_32 + (low >>> 0);
}

/** Writes a little-endian 64-bit value. A negative one wraps, as btrfs's special object ids do. */
export function set64(view: DataView, at: number, value: number): void {
  view.setInt32(at, value | 0, true);
  view.setInt32(at + 4, highHalf(value), true);
}

/** Bits 32 to 63 of an integer, as a signed 32-bit value. */
export function highHalf(value: number): number {
  return Math.floor(value / TWO_32) | 0;
}

/** The error for a stored value that a `number` cannot hold. */
export function overflow(value: bigint): BtrfsError {
  return new BtrfsError('EOVERFLOW', `the stored value ${value} is beyond 2^53 - 1, the most that a number holds`);
}

/** Whether `bytes` holds `expected` at `at`. */
export function bytesMatch(bytes: Uint8Array, at: number, expected: Uint8Array): boolean {
  for (let i = 0; i < expected.length; i++) if (bytes[at + i] !== expected[i]) return false;
  return true;
}

/** Whether two arrays hold the same bytes. */
export function bytesEqual(left: Uint8Array, right: Uint8Array): boolean {
  return left.length === right.length && bytesMatch(left, 0, right);
}

/** Whether every byte is 0. */
export function isZero(bytes: Uint8Array): boolean {
  const view = viewOf(bytes);
  let at = 0;
  for (const end = bytes.length - 3; at < end; at += 4) if (view.getInt32(at, true) !== 0) return false;
  for (; at < bytes.length; at++) if (bytes[at] !== 0) return false;
  return true;
}

/** A private copy of a range. `Buffer.slice` would share memory. */
export function copyOf(bytes: Uint8Array, start = 0, end = bytes.length): Uint8Array {
  return new Uint8Array(bytes.subarray(start, end));
}

/** The parts, one after another, in a new array. */
export function concatBytes(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((total, part) => total + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}
