import fc from 'fast-check';
import { expect, it } from 'vitest';
import { decodeString, encodeString, readLines } from '../../src/platform/portable/files.js';
import { holds } from '../support/property.js';
import { withVolume } from '../support/volume.js';

it.each(['utf8', 'utf16le', 'latin1', 'ascii', 'base64', 'base64url', 'hex'])('treats %s as Buffer does', (encoding) =>
  holds(
    fc.property(fc.uint8Array(), (bytes) => {
      const text = Buffer.from(bytes).toString(encoding);
      expect(decodeString(bytes, encoding)).toBe(text);
      expect(Buffer.from(encodeString(text, encoding))).toEqual(Buffer.from(text, encoding));
    }),
  ),
);

it('reads lines whose ends and characters straddle its chunks', () =>
  withVolume({}, async (fs) => {
    const expected = ['a'.repeat(65_535), `${'b'.repeat(65_534)}€`, '', 'last'];
    await fs.writeFile('/lines', expected.join('\r\n'));
    const lines = [];
    for await (const line of readLines(await fs.open('/lines'), {})) lines.push(line);
    expect(lines).toEqual(expected);
  }));
