// The arguments of node:fs, checked as Node checks them and refused with its codes.

import { encodeString } from '#platform';
import { type Timestamp, timestampOf, timestampOfNanoseconds } from '../../base/environment.js';
import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import type { Encoding } from '../../platform/encoding.js';

/**
 * A POSIX path inside the volume, or a `file:` URL for one. In a string, a byte that is not UTF-8 is a lone surrogate,
 * U+DC80 to U+DCFF.
 * @public
 */
export type Path = string | Uint8Array | URL;

/** A `Date`, seconds since 1970 as a number or in digits, or nanoseconds since 1970 as a `bigint`. @public */
export type Time = Date | number | string | bigint;

const LARGEST_UINT32 = 2 ** 32 - 1;
const NO_OPTIONS = Object.freeze({});

function describe(value: unknown): string {
  if (typeof value === 'string') return `'${value}'`;
  if (typeof value === 'object' && value !== null) return `an instance of ${value.constructor?.name ?? 'Object'}`;
  return typeof value === 'function' ? 'a function' : String(value);
}

function refuse(code: string, name: string, expected: string, value: unknown): BtrfsError {
  return new BtrfsError(code, `${name} must be ${expected}, not ${describe(value)}`);
}

/** The error for an argument of the wrong type. */
export const wrongType = refuse.bind(undefined, 'ERR_INVALID_ARG_TYPE');
/** The error for an argument of the right type that makes no sense. */
export const wrongValue = refuse.bind(undefined, 'ERR_INVALID_ARG_VALUE');

/** The text of a path. */
export function toPath(path: Path, name = 'path'): string {
  const text = typeof path === 'string' ? path : pathText(path, name);
  if (text.includes('\0')) throw wrongValue(name, 'free of NUL bytes', text);
  return text;
}

function pathText(path: Uint8Array | URL, name: string): string {
  if (ArrayBuffer.isView(path) && path.BYTES_PER_ELEMENT === 1) return decodeText(path);
  if (!(path instanceof URL)) throw wrongType(name, 'a string, a Uint8Array or a URL', path);
  if (path.protocol !== 'file:') throw refuse('ERR_INVALID_URL_SCHEME', name, 'a file: URL', path.href);
  if (path.hostname !== '') throw refuse('ERR_INVALID_FILE_URL_HOST', name, 'a URL without a host', path.href);
  if (/%2f/i.test(path.pathname)) throw refuse('ERR_INVALID_FILE_URL_PATH', name, 'free of encoded slashes', path.href);
  return path.pathname.replace(/(?:%[\da-f]{2})+/gi, (run) => decodeText(encodeString(run.replaceAll('%', ''), 'hex')));
}

/** The bytes of a typed array or `DataView`, not copied. */
export function toView(buffer: unknown, name: string, expected = 'a typed array or a DataView'): Uint8Array {
  if (buffer instanceof Uint8Array) return buffer;
  if (!ArrayBuffer.isView(buffer)) throw wrongType(name, expected, buffer);
  return new Uint8Array(buffer.buffer, buffer.byteOffset, buffer.byteLength);
}

/** The bytes of text or of a typed array. */
export function toBytes(data: unknown, encoding: Encoding = 'utf8', name = 'data'): Uint8Array {
  if (typeof data === 'string') return encodeString(data, encoding);
  return toView(data, name, 'a string, a typed array or a DataView');
}

export function toInteger(value: unknown, name: string, least = 0, most = Number.MAX_SAFE_INTEGER): number {
  if (typeof value !== 'number') throw wrongType(name, 'a number', value);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw refuse('ERR_OUT_OF_RANGE', name, `an integer from ${least} to ${most}`, value);
}

export function toBoolean(value: unknown, name: string, fallback = false): boolean {
  if (value === undefined) return fallback;
  if (typeof value !== 'boolean') throw wrongType(name, 'true or false', value);
  return value;
}

export function toText(value: unknown, name: string): string {
  if (typeof value !== 'string') throw wrongType(name, 'a string', value);
  return value;
}

/** A mode, given as a number or in octal digits. */
export function toMode(mode: unknown, fallback?: number): number {
  if (typeof mode !== 'string') return toInteger(mode ?? fallback, 'mode', 0, LARGEST_UINT32);
  if (!/^[0-7]+$/.test(mode)) throw wrongValue('mode', 'a number or octal digits', mode);
  return toMode(parseInt(mode, 8));
}

/** A user or group id, or nothing for the -1 that leaves it as it is. */
export function toOwnerId(id: unknown, name: string): number | undefined {
  const value = toInteger(id, name, -1, LARGEST_UINT32);
  return value === -1 || value === LARGEST_UINT32 ? undefined : value;
}

/** A size to truncate to. As in Node, a negative one is 0. */
export function toSize(size: unknown = 0): number {
  return Math.max(0, toInteger(size, 'len', Number.MIN_SAFE_INTEGER));
}

/** As in Node, a negative number stands for `now`, and a number of seconds counts to the microsecond. */
export function toTimestamp(time: Time, name: string, now: number): Timestamp {
  if (typeof time === 'bigint') {
    const { seconds, nanoseconds } = timestampOfNanoseconds(time);
    return { seconds: toInteger(seconds, name, Number.MIN_SAFE_INTEGER), nanoseconds };
  }
  if (time instanceof Date) {
    if (Number.isNaN(time.getTime())) throw wrongValue(name, 'a valid date', 'Invalid Date');
    return timestampOf(time.getTime());
  }
  const value = typeof time === 'string' ? Number(time) : time;
  if (!Number.isFinite(value)) throw wrongType(name, 'a Date, a number of seconds or a bigint of nanoseconds', time);
  if (typeof time === 'number' && time < 0) return timestampOf(now);
  const seconds = toInteger(Math.floor(value), name, Number.MIN_SAFE_INTEGER);
  return { seconds, nanoseconds: Math.min(Math.round((value - seconds) * 1e6), 999_999) * 1000 };
}

/** An object of options that may be left out. */
export function toOptions<T extends object>(options: T | null | undefined): Partial<T> {
  if (options === undefined || options === null) return NO_OPTIONS;
  if (typeof options !== 'object') throw wrongType('options', 'an object', options);
  return options;
}

/** Options that may also be given as the name of an encoding alone. */
export function toEncodingOptions<T extends { encoding?: unknown }>(
  options: T | string | null | undefined,
): Partial<T> {
  return typeof options === 'string' ? ({ encoding: options } as T) : toOptions(options);
}

/** Checks a signal, and that it has not fired. */
export function requireLive(signal: AbortSignal | undefined): void {
  if (signal === undefined) return;
  if (typeof signal !== 'object' || signal === null || !('aborted' in signal)) {
    throw wrongType('signal', 'an AbortSignal', signal);
  }
  throwIfAborted(signal);
}
