import { MAX_CODE_BITS } from './alphabets.js';

const codesOfLength = new Int32Array(MAX_CODE_BITS + 1);
const nextCode = new Int32Array(MAX_CODE_BITS + 1);

function reverse16(code: number): number {
  code = ((code & 0x5555) << 1) | ((code >> 1) & 0x5555);
  code = ((code & 0x3333) << 2) | ((code >> 2) & 0x3333);
  code = ((code & 0x0f0f) << 4) | ((code >> 4) & 0x0f0f);
  return ((code & 0xff) << 8) | (code >> 8);
}

/**
 * Gives each symbol its canonical code, first bit lowest. Returns the code space left over, in longest codes:
 * 0 for a complete code, and negative for an impossible one.
 */
export function assignCodes(lengths: Uint8Array, codes: Uint16Array): number {
  codesOfLength.fill(0);
  for (let symbol = 0; symbol < lengths.length; symbol++) codesOfLength[lengths[symbol]]++;
  let code = 0;
  for (let length = 1; length <= MAX_CODE_BITS; length++) {
    nextCode[length] = code << 1;
    code = (code << 1) + codesOfLength[length];
  }
  for (let symbol = 0; symbol < lengths.length; symbol++) {
    const length = lengths[symbol];
    if (length > 0) codes[symbol] = reverse16(nextCode[length]++ << (16 - length));
  }
  return (1 << MAX_CODE_BITS) - code;
}
