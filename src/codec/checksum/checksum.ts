/** A checksum algorithm, as btrfs stores its digests. */
export interface Checksum {
  readonly name: ChecksumName;
  /** Bytes in one digest. */
  readonly size: number;
  /** Writes the digest of `data[start, end)` to `out` at `at`. `out` may be `data` itself, outside that range. */
  digest(data: Uint8Array, start: number, end: number, out: Uint8Array, at: number): void;
  /** Writes one digest for each `blockSize` bytes of `data`, whose length is a multiple of it, to `out` from `at`. */
  digestBlocks(data: Uint8Array, blockSize: number, out: Uint8Array, at: number): void;
}

/** The checksums that a volume can use. @public */
export type ChecksumName = 'crc32c' | 'xxhash' | 'sha256' | 'blake2';

/** A checksum that digests the blocks of a buffer one after another. */
export function defineChecksum(name: ChecksumName, size: number, digest: Checksum['digest']): Checksum {
  return {
    name,
    size,
    digest,
    digestBlocks(data, blockSize, out, at) {
      for (let start = 0; start < data.length; start += blockSize, at += size) {
        digest(data, start, start + blockSize, out, at);
      }
    },
  };
}
