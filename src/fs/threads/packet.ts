// Results as text and bytes. A blocked thread gets no structured clone, and a clone would lose their classes anyway.

import { allocateBytes, asHostBytes } from '#platform';
import { Dirent } from '../../api/handles/dirent.js';
import { type Attributes, BigIntStats, Stats } from '../../api/handles/stats.js';
import { concatBytes } from '../../base/bytes.js';
import { AbortError, BtrfsError, type ErrorDetails, reasonOf } from '../../base/errors.js';

/** A value in JSON, with the byte arrays in it laid end to end beside that. */
export interface Packet {
  readonly text: string;
  readonly bytes: Uint8Array;
}

type Tagged = [tag: string, ...parts: unknown[]];
type Failure = ErrorDetails & { code: string; reason: string; errno?: number };

function mapValues(object: object, change: (value: unknown) => unknown): object {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]));
}

/** The cause stays behind: it may name what lies outside a view, such as the host's file. */
function describeFailure(error: Error): Failure {
  if (!(error instanceof BtrfsError)) return { code: 'EIO', reason: reasonOf(error) };
  const { code, reason, errno, syscall, path, dest } = error;
  return { code, reason, errno, syscall, path, dest };
}

function failureOf({ code, reason, errno, ...details }: Failure): BtrfsError {
  if (code === 'ABORT_ERR') return new AbortError();
  const error = new BtrfsError(code, reason, details);
  // Only its cause can give an error the number of a code that the host alone knows.
  return error.errno === errno ? error : new BtrfsError(code, reason, { ...details, cause: { code, errno } });
}

/** Packs a result. The packet's bytes may be those of the result itself. */
export function pack(result: unknown): Packet {
  const arrays: Uint8Array[] = [];
  const tag = (value: unknown): unknown => {
    if (value === undefined) return ['undefined'];
    if (typeof value === 'bigint') return ['bigint', String(value)];
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) return ['array', value.map(tag)];
    if (value instanceof Uint8Array) return (arrays.push(value), ['bytes', value.length]);
    if (value instanceof Dirent) return ['dirent', tag(value.name), value.parentPath, Dirent.typeOf(value)];
    if (value instanceof Date) return ['date', value.getTime()];
    if (value instanceof Error) return ['error', describeFailure(value)];
    if (!(value instanceof Stats)) return ['object', mapValues(value, tag)];
    const { size, ...attributes } = Stats.attributesOf(value);
    return ['stats', attributes, tag(size), value instanceof BigIntStats];
  };
  const text = JSON.stringify(tag(result));
  return { text, bytes: arrays.length === 1 ? arrays[0] : concatBytes(arrays) };
}

/** The result that was packed. It takes over the packet's bytes. */
export function unpack({ text, bytes }: Packet): unknown {
  let taken = 0;
  const take = (length: number): Uint8Array => {
    if (length === bytes.length) return asHostBytes(bytes);
    const own = allocateBytes(length);
    own.set(bytes.subarray(taken, (taken += length)));
    return own;
  };
  const untag = (value: unknown): unknown => {
    if (!Array.isArray(value)) return value;
    const [tag, first, second, third] = value as Tagged;
    switch (tag) {
      case 'bigint':
        return BigInt(first as string);
      case 'array':
        return (first as unknown[]).map(untag);
      case 'bytes':
        return take(first as number);
      case 'dirent':
        return new Dirent(untag(first), second as string, third as number);
      case 'date':
        return new Date(first as number);
      case 'error':
        return failureOf(first as Failure);
      case 'object':
        return mapValues(first as object, untag);
      case 'stats': {
        const attributes = { ...(first as Attributes), size: untag(second) as number | bigint };
        return third ? new BigIntStats(attributes) : new Stats(attributes);
      }
      default:
        return undefined;
    }
  };
  return untag(JSON.parse(text));
}
