// pax's extended headers: records of the form "LENGTH KEY=VALUE\n", where the length counts itself.

import { concatBytes } from '../../../base/bytes.js';
import type { Timestamp } from '../../../base/environment.js';
import { decodeText, encodeText } from '../../../base/text.js';
import { malformed } from './header.js';

export type PaxRecord = readonly [key: string, value: Uint8Array];

export const XATTR_KEY = 'SCHILY.xattr.';
const LIBARCHIVE_XATTR_KEY = 'LIBARCHIVE.xattr.';
const BILLION = 1e9;
const [NEWLINE, SPACE, EQUALS] = [0x0a, 0x20, 0x3d];

export function decodeRecords(bytes: Uint8Array): PaxRecord[] {
  const records: PaxRecord[] = [];
  for (let at = 0; at < bytes.length && bytes[at] !== 0;) {
    const space = bytes.indexOf(SPACE, at);
    const end = space > at && space < at + 20 ? at + Number(decodeText(bytes, at, space)) : NaN;
    const equals = bytes.indexOf(EQUALS, space);
    if (!(equals > space && equals < end && bytes[end - 1] === NEWLINE)) throw malformed('a pax record is malformed');
    records.push([decodeText(bytes, space + 1, equals), bytes.subarray(equals + 1, end - 1)]);
    at = end;
  }
  return records;
}

export function encodeRecords(records: readonly PaxRecord[]): Uint8Array {
  return concatBytes(
    records.flatMap(([key, value]) => {
      const middle = encodeText(` ${key}=`);
      const rest = middle.length + value.length + 1;
      const length = rest + String(rest + String(rest).length).length;
      return [encodeText(String(length)), middle, value, Uint8Array.of(NEWLINE)];
    }),
  );
}

/** A time in decimal. Before 1970 the fraction counts backwards too. */
export function decodeTime(text: string): Timestamp {
  const [, minus, whole, fraction = ''] = /^(-?)(\d+)(?:\.(\d*))?$/.exec(text) ?? [];
  if (whole === undefined) throw malformed(`'${text}' is not a time`);
  const [seconds, nanoseconds] = [Number(whole), Number(fraction.slice(0, 9).padEnd(9, '0'))];
  if (!minus) return { seconds, nanoseconds };
  return nanoseconds
    ? { seconds: -seconds - 1, nanoseconds: BILLION - nanoseconds }
    : { seconds: -seconds, nanoseconds };
}

export function encodeTime({ seconds, nanoseconds }: Timestamp): string {
  if (nanoseconds === 0) return String(BigInt(seconds));
  const [whole, fraction] = seconds < 0 ? [`-${-seconds - 1}`, BILLION - nanoseconds] : [seconds, nanoseconds];
  return `${whole}.${String(fraction).padStart(9, '0')}`;
}

/** The key for an xattr. As in GNU tar, only `%` and `=` are escaped. */
export function xattrKey(name: string): string {
  return XATTR_KEY + name.replaceAll('%', '%25').replaceAll('=', '%3D');
}

function unescapeName(name: string, escapes: RegExp): string {
  const bytes = Array.from(encodeText(name), (byte) => String.fromCharCode(byte)).join('');
  return decodeText(bytesOf(bytes.replace(escapes, (escape) => String.fromCharCode(parseInt(escape.slice(1), 16)))));
}

function bytesOf(binary: string): Uint8Array {
  return Uint8Array.from(binary, (character) => character.charCodeAt(0));
}

function decodeBase64(value: Uint8Array): Uint8Array {
  try {
    return bytesOf(atob(decodeText(value)));
  } catch {
    throw malformed('the value of an xattr is not base64');
  }
}

/** The xattrs among the records. libarchive writes each in two forms, and escapes more of the name in both. */
export function decodeXattrs(records: ReadonlyMap<string, Uint8Array>): Map<string, Uint8Array> {
  const xattrs = new Map<string, Uint8Array>();
  const escapes = [...records.keys()].some((key) => key.startsWith(LIBARCHIVE_XATTR_KEY))
    ? /%[\da-f]{2}/gi
    : /%25|%3D/g;
  for (const [key, value] of records) {
    if (key.startsWith(XATTR_KEY)) xattrs.set(unescapeName(key.slice(XATTR_KEY.length), escapes), value);
    else if (key.startsWith(LIBARCHIVE_XATTR_KEY)) {
      xattrs.set(unescapeName(key.slice(LIBARCHIVE_XATTR_KEY.length), escapes), decodeBase64(value));
    }
  }
  const label = records.get('RHT.security.selinux');
  if (label && !xattrs.has('security.selinux')) xattrs.set('security.selinux', concatBytes([label, Uint8Array.of(0)]));
  return xattrs;
}
