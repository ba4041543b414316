import { alignUp } from '../../base/size.js';
import type { ChecksumName } from '../../codec/checksum/checksum.js';
import { checksumByName } from '../../codec/checksum/index.js';
import { compressExtent, type Compression, type CompressorName, decompressExtent } from '../../codec/compression.js';
import { looksCompressible } from '../../codec/heuristic.js';

/** How to compress one extent. */
export interface CompressOptions {
  compression: Compression;
  sectorSize: number;
  /** Try even if the data looks hopeless. */
  force?: boolean;
  /** Also checksum each sector that will be stored. */
  checksum?: ChecksumName;
}

/** What to store for one extent. */
export interface CompressResult {
  /** Whole sectors, padded with zeros. Missing if that would save no sector, or the data looked hopeless. */
  compressed?: Uint8Array;
  /** The digests of the sectors of `compressed`, or else of the input padded with zeros. */
  checksums?: Uint8Array;
}

/** How to decompress one extent. */
export interface DecompressOptions {
  compressor: CompressorName;
  sectorSize: number;
  /** The bytes wanted, from the extent's start. */
  length: number;
}

/** How to checksum a run of blocks. */
export interface ChecksumOptions {
  checksum: ChecksumName;
  blockSize: number;
}

/** What to do with some bytes. It can be sent to another thread. */
export type Computation =
  | ({ kind: 'compress' } & CompressOptions)
  | ({ kind: 'decompress' } & DecompressOptions)
  | ({ kind: 'checksum' } & ChecksumOptions);

/** Each array in a result lies in the computation's output, or has a buffer to itself. */
export type ComputationResult = CompressResult | Uint8Array;

/** Rough speeds in bytes for each microsecond. They only choose where a computation runs, and never change its result. */
const CHECKSUM_SPEED = { crc32c: 2000, xxhash: 1000, sha256: 400, blake2: 150 };
const DECOMPRESS_SPEED = 400;
const COMPRESS_SPEED = { lzo: 200, zstd: 100, zlib: 50 };
const CODEC_SETUP = 10;

let workspace = new Uint8Array(0);

/** About how many microseconds a computation takes on `length` bytes. */
export function estimateCost(computation: Computation, length: number): number {
  if (computation.kind === 'checksum') return length / CHECKSUM_SPEED[computation.checksum] || 0;
  if (computation.kind === 'decompress') return CODEC_SETUP + (computation.length / DECOMPRESS_SPEED || 0);
  const { name, level } = computation.compression;
  return CODEC_SETUP + ((length * Math.max(1, level / 3)) / COMPRESS_SPEED[name] || 0);
}

/** The room for what a codec makes of `length` bytes. */
export function outputLength(computation: Computation, length: number): number {
  if (computation.kind === 'compress')
    return Math.max(alignUp(length, computation.sectorSize) - computation.sectorSize, 0);
  return computation.kind === 'decompress' ? computation.length : 0;
}

/** Carries out a computation on this thread. A codec writes to `output`, of {@link outputLength} bytes, or to new memory. */
export function compute(computation: Computation, input: Uint8Array, output?: Uint8Array): ComputationResult {
  if (computation.kind === 'compress') return compress(input, computation, output);
  if (computation.kind === 'checksum') return digestBlocks(input, computation.checksum, computation.blockSize);
  output ??= new Uint8Array(computation.length);
  decompressExtent(computation.compressor, input, output, computation.sectorSize);
  return output;
}

/** A copy of `bytes` at the start of `output`, or in new memory. */
export function copyTo(output: Uint8Array | undefined, bytes: Uint8Array): Uint8Array {
  output?.set(bytes);
  return output?.subarray(0, bytes.length) ?? bytes.slice();
}

function compress(
  input: Uint8Array,
  computation: Computation & CompressOptions,
  output: Uint8Array | undefined,
): CompressResult {
  const { compression, sectorSize, force, checksum } = computation;
  const room = outputLength(computation, input.length);
  let stored = input;
  let compressed: Uint8Array | undefined;
  if (room > 0 && (force || looksCompressible(input))) {
    if (workspace.length < room) workspace = new Uint8Array(room);
    const length = compressExtent(compression, input, workspace.subarray(0, room), sectorSize);
    if (length >= 0) {
      const padded = alignUp(length, sectorSize);
      stored = workspace.fill(0, length, padded).subarray(0, padded);
      compressed = copyTo(output, stored);
    }
  }
  return { compressed, checksums: checksum && digestBlocks(stored, checksum, sectorSize) };
}

/** A last block that is not whole counts as padded with zeros. */
function digestBlocks(data: Uint8Array, name: ChecksumName, blockSize: number): Uint8Array {
  const checksum = checksumByName(name);
  const whole = Math.floor(data.length / blockSize);
  const digests = new Uint8Array(Math.ceil(data.length / blockSize) * checksum.size);
  checksum.digestBlocks(data.subarray(0, whole * blockSize), blockSize, digests, 0);
  if (whole * blockSize < data.length) {
    const last = new Uint8Array(blockSize);
    last.set(data.subarray(whole * blockSize));
    checksum.digest(last, 0, blockSize, digests, whole * checksum.size);
  }
  return digests;
}
