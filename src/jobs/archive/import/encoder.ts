import { ignore, type MaybePromise } from '../../../base/promises.js';
import type { Compression } from '../../../codec/compression.js';
import type { Superblock } from '../../../format/superblock.js';
import type { CompressResult } from '../../../task/pool/computations.js';
import type { WorkerPool } from '../../../task/pool/worker-pool.js';

/** A compressor, and whether to try it on data that looks hopeless. */
export type Attempt = Compression & { readonly force: boolean };

/** Checksums whole sectors, after compressing them if that is asked for and pays. */
export class Encoder {
  constructor(
    private readonly pool: WorkerPool,
    readonly superblock: Superblock,
    /** What the mount does with a file that has no wishes of its own. */
    readonly usual: Attempt | undefined,
  ) {}

  /** `data` must stay as it is until the result is there. A failure waits for whoever awaits it. */
  encode(data: Uint8Array, attempt: Attempt | undefined): MaybePromise<CompressResult> {
    const { sectorSize, checksum } = this.superblock;
    let away: Promise<CompressResult>;
    if (attempt && data.length > sectorSize) {
      const { name, level, force } = attempt;
      away = this.pool.compress(data, { compression: { name, level }, force, sectorSize, checksum: checksum.name });
    } else if (checksum.name === 'crc32c') {
      const checksums = new Uint8Array((data.length / sectorSize) * checksum.size);
      checksum.digestBlocks(data, sectorSize, checksums, 0);
      return { checksums };
    } else {
      away = this.pool
        .checksum(data, { checksum: checksum.name, blockSize: sectorSize })
        .then((checksums) => ({ checksums }));
    }
    away.catch(ignore);
    return away;
  }
}
