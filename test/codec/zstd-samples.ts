import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { decompressZstd } from '../../src/codec/zstd/decoder.js';
import { compressZstd } from '../../src/codec/zstd/encoder.js';

export const EXTENT = 128 * 1024;
export const LEVELS = Array.from({ length: 15 }, (_, i) => i + 1);

const zstdIsMissing = spawnSync('zstd', ['--version']).status !== 0;

/** Skips a test where its judge is missing, except in CI. */
export function needsZstd(context) {
  context.skip(zstdIsMissing && !process.env.CI, 'the zstd command is not installed');
}

export function runZstd(options, input) {
  return execFileSync('zstd', ['-q', '-c', ...options], { input, maxBuffer: 1 << 28 });
}

export function compress(input, level = 3) {
  const output = Buffer.alloc(input.length + 12);
  return output.subarray(0, compressZstd(input, output, level));
}

export function decompress(frame, room = EXTENT) {
  const output = Buffer.alloc(room);
  return output.subarray(0, decompressZstd(frame, output));
}

/** Seeded bytes, each `shape` of a fraction. */
export function noise(length, seed = 1, shape = (fraction) => fraction * 256) {
  const bytes = Buffer.alloc(length);
  for (let i = 0, state = Math.imul(seed, 0x9e3779b1) | 1; i < length; i++) {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    bytes[i] = shape((state >>> 0) / 2 ** 32);
  }
  return bytes;
}

/** Real text: the compiler's declarations of the DOM. */
export const text = readFileSync(new URL('../../node_modules/typescript/lib/lib.dom.d.ts', import.meta.url));

/** Records of a few fields that change at different rates. */
export function records(length) {
  const bytes = noise(length, 5, (fraction) => (fraction < 0.03 ? fraction * 8000 : 0));
  for (let at = 0; at + 24 <= length; at += 24) {
    bytes.writeUInt32LE(at * 7, at);
    bytes.writeUInt16LE((at * at) % 11, at + 8);
  }
  return bytes;
}

/** Data made of literals with a varying skew and alphabet, and of copies of every length and distance. */
export const mixtures = fc
  .array(
    fc.record({
      seed: fc.nat(),
      alphabet: fc.constantFrom(1, 2, 16, 130, 256),
      skew: fc.constantFrom(1, 3, 12),
      literals: fc.oneof({ arbitrary: fc.nat(20), weight: 8 }, fc.nat(3000)),
      copied: fc.oneof({ arbitrary: fc.nat(40), weight: 8 }, fc.nat(3000)),
      distance: fc.oneof(fc.nat(8), fc.nat(EXTENT)),
    }),
    { maxLength: 60, size: 'max' },
  )
  .map((parts) => {
    const bytes = Buffer.alloc(EXTENT);
    let at = 0;
    for (const { seed, alphabet, skew, literals, copied, distance } of parts) {
      at += noise(literals, seed, (fraction) => fraction ** skew * alphabet).copy(bytes, at);
      const offset = (distance % at) + 1;
      for (const end = Math.min(at + copied, EXTENT); at > 0 && at < end; at++) bytes[at] = bytes[at - offset];
    }
    return bytes.subarray(0, at);
  });
