import type { CompressorName } from '../codec/compression.js';

/** The compressors by their number in a send stream and in encoded I/O. LZO has one for each sector size. */
export const STREAM_COMPRESSORS: readonly ({ name: CompressorName; sectorSize?: number } | undefined)[] = [
  undefined,
  { name: 'zlib' },
  { name: 'zstd' },
  ...[4096, 8192, 16_384, 32_768, 65_536].map((sectorSize) => ({ name: 'lzo' as const, sectorSize })),
];
