// The engine's one door to the compressors.
import { nativeInflate } from '#platform';
import { BtrfsError } from '../base/errors.js';
import { compressLzo, decompressLzo } from './lzo/framing.js';
import { MAX_COMPRESSED_EXTENT_BYTES } from './staging.js';
import { decompressZlib } from './zlib/decoder.js';
import { compressZlib } from './zlib/encoder.js';
import { decompressZstd } from './zstd/decoder.js';
import { compressZstd } from './zstd/encoder.js';

/** The compressors that btrfs has. @public */
export type CompressorName = 'zlib' | 'lzo' | 'zstd';

/** A compressor and its level, which starts at 1. */
export interface Compression {
  name: CompressorName;
  level: number;
}

interface Compressor {
  readonly maxLevel: number;
  compress(input: Uint8Array, output: Uint8Array, level: number, sectorSize: number): number;
  decompress(input: Uint8Array, output: Uint8Array, sectorSize: number): number;
}

const DEFAULT_LEVEL = 3;

function inflate(input: Uint8Array, output: Uint8Array): number {
  // The host's decoder is faster, but only ours can stop after a short prefix.
  const wantsPrefix = output.length < input.length;
  const data = wantsPrefix ? undefined : nativeInflate?.(input, output.length, MAX_COMPRESSED_EXTENT_BYTES);
  // Our decoder has the last word on whatever the host's refuses, so every host gives the same answer.
  if (!data) return decompressZlib(input, output);
  output.set(data.length > output.length ? data.subarray(0, output.length) : data);
  return Math.min(data.length, output.length);
}

const COMPRESSORS: Record<CompressorName, Compressor> = {
  zlib: { maxLevel: 9, compress: compressZlib, decompress: inflate },
  lzo: {
    maxLevel: 1,
    compress: (input, output, _level, sectorSize) => compressLzo(input, output, sectorSize),
    decompress: decompressLzo,
  },
  zstd: { maxLevel: 15, compress: compressZstd, decompress: decompressZstd },
};

function refuse(problem: string): never {
  const choices = Object.entries(COMPRESSORS).map(([name, { maxLevel }]) =>
    maxLevel > 1 ? `${name}, ${name}:1 to ${name}:${maxLevel}` : name,
  );
  throw new BtrfsError('EINVAL', `${problem}: use ${choices.join(', ')}, or no`);
}

/**
 * Reads a setting such as `zstd`, `zlib:9` or `no`, which gives `undefined`. No level or level 0 means the default,
 * and one too high means the highest. The negative levels that Linux has for zstd mean the lowest.
 */
export function parseCompression(text: string): Compression | undefined {
  if (typeof text !== 'string') refuse(`compression must be a string, not ${typeof text}`);
  const setting = text.trim().toLowerCase();
  if (setting === 'no' || setting === 'none') return undefined;
  const [word, digits = '0', ...rest] = setting.split(/\s*:\s*/);
  if (!Object.hasOwn(COMPRESSORS, word)) refuse(`unknown compressor '${text}'`);
  if (rest.length > 0 || !(word === 'zstd' ? /^-?\d+$/ : /^\d+$/).test(digits))
    refuse(`malformed compression level in '${text}'`);
  const name = word as CompressorName;
  return { name, level: Math.min(Math.max(Number(digits) || DEFAULT_LEVEL, 1), COMPRESSORS[name].maxLevel) };
}

/**
 * Compresses at most 128 KiB in btrfs's framing. Returns the length written, without padding, or -1 if it does not fit
 * in `output`. No encoder of the host's is used, so the result is the same everywhere.
 */
export function compressExtent(
  { name, level }: Compression,
  input: Uint8Array,
  output: Uint8Array,
  sectorSize: number,
): number {
  const compressor = COMPRESSORS[name];
  if (!Number.isInteger(level) || level < 1) refuse(`malformed compression level ${level}`);
  return compressor.compress(input, output, Math.min(level, compressor.maxLevel), sectorSize);
}

/**
 * Fills `output` from a compressed extent. Padding after the stream is ignored; a short stream is followed by zeros,
 * and a long one is cut. Damage throws `EIO`.
 */
export function decompressExtent(
  name: CompressorName,
  input: Uint8Array,
  output: Uint8Array,
  sectorSize: number,
): void {
  const wanted = output.length > MAX_COMPRESSED_EXTENT_BYTES ? output.subarray(0, MAX_COMPRESSED_EXTENT_BYTES) : output;
  output.fill(0, COMPRESSORS[name].decompress(input, wanted, sectorSize));
}
