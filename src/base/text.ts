// Names are bytes. In strings, a byte that is not UTF-8 is the lone surrogate U+DC00 + byte, so every name round-trips.

const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { ignoreBOM: true });
const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;
const REPLACEMENT = '\ufffd';
const LONGEST_QUICK_NAME = 255;

/** The bytes that `text` stands for. */
export function encodeText(text: string): Uint8Array {
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code >= 0x80) return encodeBeyondAscii(text);
    bytes[i] = code;
  }
  return bytes;
}

function encodeBeyondAscii(text: string): Uint8Array {
  const parts = text.split(ESCAPED_BYTE);
  if (parts.length === 1) return encoder.encode(text);
  return Uint8Array.from(
    parts.flatMap((part, index) => (index % 2 === 1 ? part.charCodeAt(0) - ESCAPE_BASE : [...encoder.encode(part)])),
  );
}

/** One array for each length, so that an ASCII name becomes a flat string with no other allocation. */
const codeArrays: number[][] = [];

/** The string for `bytes[start, end)`. */
export function decodeText(bytes: Uint8Array, start = 0, end = bytes.length): string {
  const length = end - start;
  if (length > LONGEST_QUICK_NAME) return decodeBeyondAscii(bytes.subarray(start, end));
  const codes = (codeArrays[length] ??= Array.from({ length }, () => 0));
  for (let i = 0; i < length; i++) {
    if ((codes[i] = bytes[start + i]) >= 0x80) return decodeBeyondAscii(bytes.subarray(start, end));
  }
  return String.fromCharCode.apply(null, codes);
}

function decodeBeyondAscii(bytes: Uint8Array): string {
  const whole = decoder.decode(bytes);
  if (!whole.includes(REPLACEMENT)) return whole;
  let text = '';
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at];
    const sequence = bytes.subarray(at, at + (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const character = decoder.decode(sequence);
    const valid = !character.includes(REPLACEMENT) || (lead === 0xef && sequence[1] === 0xbf && sequence[2] === 0xbd);
    text += valid ? character : String.fromCharCode(ESCAPE_BASE + lead);
    at += valid ? sequence.length : 1;
  }
  return text;
}
