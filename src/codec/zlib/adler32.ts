const MODULUS = 65521;
/** The sums stay below 2^31 for this long. */
const RUN_BYTES = 3072;

/** Adler-32 (RFC 1950) of the first `length` bytes, as a signed word. */
export function adler32(view: DataView, length: number): number {
  let low = 1;
  let high = 0;
  let at = 0;
  while (at + 4 <= length) {
    for (const end = Math.min(at + RUN_BYTES, length & ~3); at < end; at += 4) {
      // Two bytes in each half of a word: a product gathers their weighted sum in its top half.
      const word = view.getInt32(at, true);
      const even = word & 0xff00ff;
      const odd = (word >> 8) & 0xff00ff;
      high = (high + (low << 2) + ((Math.imul(even, 0x40002) + Math.imul(odd, 0x30001)) >>> 16)) | 0;
      low = (low + (Math.imul(even + odd, 0x10001) >>> 16)) | 0;
    }
    low %= MODULUS;
    high %= MODULUS;
  }
  for (; at < length; at++) {
    low = (low + view.getUint8(at)) % MODULUS;
    high = (high + low) % MODULUS;
  }
  return (high << 16) | low;
}
