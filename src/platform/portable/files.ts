// The encodings of Node's Buffer and a file's lines, for hosts that have neither.

import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Encoding } from '../encoding.js';
import type { HostStreams, Lines, StreamedFile, StreamIter, StreamOptions, UseFile } from '../stream-source.js';

const CODES_PER_CALL = 8192;
const LINE_CHUNK_BYTES = 64 * 1024;

/** No host flags: Linux's apply. */
export const hostOpenFlags: Record<string, number> = {};

/** Bytes as callers get them. */
export function asHostBytes(bytes: Uint8Array): Uint8Array {
  return bytes;
}

function textOfCodes(codes: Uint8Array | Uint16Array): string {
  let text = '';
  for (let at = 0; at < codes.length; at += CODES_PER_CALL) {
    text += String.fromCharCode(...codes.subarray(at, at + CODES_PER_CALL));
  }
  return text;
}

function bytesOf(length: number, byteAt: (index: number) => number): Uint8Array {
  const bytes = new Uint8Array(length);
  for (let i = 0; i < length; i++) bytes[i] = byteAt(i);
  return bytes;
}

/** The bytes that text stands for. As in Node, hex ends at the first bad digit, and base64 passes over them. */
export function encodeString(text: string, encoding: Encoding): Uint8Array {
  switch (encoding) {
    case 'utf8':
      return new TextEncoder().encode(text);
    case 'utf16le':
      return bytesOf(2 * text.length, (i) => text.charCodeAt(i >>> 1) >> (8 * (i & 1)));
    case 'latin1':
    case 'ascii':
      return bytesOf(text.length, (i) => text.charCodeAt(i));
    case 'hex':
      return bytesOf(text.search(/[^\da-f]|$/i) >>> 1, (i) => parseInt(text.slice(2 * i, 2 * i + 2), 16));
    default: {
      const digits = text.replace(/=.*|[^\w+/-]/gs, '').replace(/[-_]/g, (digit) => (digit === '-' ? '+' : '/'));
      return encodeString(atob(digits.length % 4 === 1 ? digits.slice(0, -1) : digits), 'latin1');
    }
  }
}

/** Bytes as text. */
export function decodeString(bytes: Uint8Array, encoding: Encoding): string {
  switch (encoding) {
    case 'utf8':
      return new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes);
    case 'utf16le':
      return textOfCodes(new Uint16Array(bytes.length >>> 1).map((_, i) => bytes[2 * i] | (bytes[2 * i + 1] << 8)));
    case 'latin1':
      return textOfCodes(bytes);
    case 'ascii':
      return textOfCodes(bytes.map((byte) => byte & 0x7f));
    case 'hex':
      return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
    case 'base64':
      return btoa(textOfCodes(bytes));
    case 'base64url':
      return btoa(textOfCodes(bytes)).replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
  }
}

function refuseStream(): never {
  throw new BtrfsError('ENOTSUP', "Node's streams need Node: use readableWebStream, or give writeFile a web stream");
}

/** Refused, as there are no Node streams here. */
export const createReadStream: (file: StreamedFile, options: StreamOptions, use: UseFile) => unknown = refuseStream;
/** Refused, as there are no Node streams here. */
export const createWriteStream: (file: StreamedFile, options: StreamOptions, use: UseFile) => unknown = refuseStream;

async function* linesOf(file: StreamedFile, options: StreamOptions): AsyncGenerator<string, void> {
  const { start, end = Infinity, autoClose = true, signal } = options;
  const decoder = new TextDecoder('utf-8', { ignoreBOM: true });
  const chunk = new Uint8Array(LINE_CHUNK_BYTES);
  let rest = '';
  try {
    for (let position = start ?? 0, more = true; more;) {
      throwIfAborted(signal);
      const length = Math.min(chunk.length, end + 1 - position);
      const { bytesRead } = await file.read(chunk, 0, length, start === undefined ? undefined : position);
      position += bytesRead;
      more = bytesRead > 0;
      rest += decoder.decode(chunk.subarray(0, bytesRead), { stream: more });
      // A carriage return at the end of a chunk may be the first half of a line's end.
      const lines = rest.split(more ? /\r?\n|\r(?!$)/ : /\r?\n|\r/);
      rest = lines.pop() ?? '';
      yield* lines;
    }
    if (rest !== '') yield rest;
  } finally {
    if (autoClose) await file.close();
  }
}

/** The lines of an open file, read as UTF-8. */
export const readLines: (file: StreamedFile, options: StreamOptions, use: UseFile) => Lines = (file, options) => {
  const lines = linesOf(file, options);
  return { [Symbol.asyncIterator]: () => lines, close: () => void lines.return() };
};

/** Refused when they are called, as there are no Node streams here. */
export const hostStreams: HostStreams = { ReadStream: refuseStream, WriteStream: refuseStream };

/** Only Node has `node:stream/iter`. */
export function hostStreamIter(): StreamIter | undefined {
  return undefined;
}
