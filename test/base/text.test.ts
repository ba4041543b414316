import fc from 'fast-check';
import { expect, it } from 'vitest';
import { decodeText, encodeText } from '../../src/base/text.js';
import { holds } from '../support/property.js';

it('gives back any bytes', () => {
  const tricky = fc.constantFrom(
    0x41,
    0x80,
    0xbf,
    0xbd,
    0xbb,
    0xc0,
    0xc2,
    0xe0,
    0xed,
    0xa0,
    0xb2,
    0xef,
    0xf0,
    0xf4,
    0x90,
  );
  const bytes = fc.array(fc.oneof(tricky, fc.nat(255)), { size: 'medium' }).map((list) => Uint8Array.from(list));
  holds(
    fc.property(bytes, (name) => void expect(encodeText(decodeText(name))).toEqual(name)),
    1000,
  );
});

it('is UTF-8 for any proper text', () => {
  const property = fc.property(fc.string({ unit: 'binary' }), (text) => {
    expect(Buffer.from(encodeText(text))).toEqual(Buffer.from(text));
    expect(decodeText(Buffer.from(text))).toBe(text);
  });
  holds(property, 300);
});

it('shows a byte that is not UTF-8 as a lone surrogate', () => {
  expect(decodeText(Uint8Array.of(0x63, 0x61, 0x66, 0xe9))).toBe('caf\udce9');
});
