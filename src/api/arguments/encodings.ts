import { asHostBytes, decodeString } from '#platform';
import { encodeText } from '../../base/text.js';
import type { Encoding } from '../../platform/encoding.js';
import { wrongValue } from './values.js';

/** The encodings of Node's `Buffer`. They work on every host. @public */
export type TextEncoding =
  | 'utf8'
  | 'utf-8'
  | 'utf16le'
  | 'utf-16le'
  | 'ucs2'
  | 'ucs-2'
  | 'latin1'
  | 'binary'
  | 'ascii'
  | 'base64'
  | 'base64url'
  | 'hex';

/** Bytes that a call returns: a `Buffer` on Node, and a `Uint8Array` elsewhere. @public */
export type Bytes = typeof globalThis extends { Buffer: { alloc(size: number): infer HostBuffer } }
  ? HostBuffer
  : Uint8Array;

/** Asks for names as text. @public */
export type AsText = TextEncoding | { encoding?: TextEncoding | null } | null;
/** Asks for names as bytes. @public */
export type AsBytes = 'buffer' | { encoding: 'buffer' };

const ENCODINGS = new Map<string, Encoding>(
  Object.entries({
    utf8: 'utf8',
    'utf-8': 'utf8',
    utf16le: 'utf16le',
    'utf-16le': 'utf16le',
    ucs2: 'utf16le',
    'ucs-2': 'utf16le',
    latin1: 'latin1',
    binary: 'latin1',
    ascii: 'ascii',
    base64: 'base64',
    base64url: 'base64url',
    hex: 'hex',
  } satisfies Record<TextEncoding, Encoding>),
);

/** The encoding with this name, or nothing if none is named. */
export function toEncoding(name: unknown): Encoding | undefined {
  if (!name) return undefined;
  const encoding = typeof name === 'string' ? ENCODINGS.get(name.toLowerCase()) : undefined;
  if (!encoding) throw wrongValue('encoding', `one of ${[...ENCODINGS.keys()].join(', ')}`, name);
  return encoding;
}

/** Turns a name or path into what the caller asked for. */
export type NameEncoder = (name: string) => string | Bytes;

/** The default, which changes nothing. */
export const asText: NameEncoder = (name) => name;

export function nameEncoder(given: unknown): NameEncoder {
  if (given === 'buffer') return (name) => asHostBytes(encodeText(name)) as Bytes;
  const encoding = toEncoding(given) ?? 'utf8';
  return encoding === 'utf8' ? asText : (name) => decodeString(encodeText(name), encoding);
}
