import type { Compression } from '../../../codec/compression.js';
import type { Superblock } from '../../../format/superblock.js';
import { fork } from '../../../task/concurrency.js';
import type { CompressResult } from '../../../task/pool/computations.js';
import type { WorkerPool } from '../../../task/pool/worker-pool.js';
import { ready, type Task } from '../../../task/task.js';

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

  /** Starts at once, and the result may be waited for any number of times. `data` must stay as it is until then. */
  encode(data: Uint8Array, attempt: Attempt | undefined): Task<CompressResult> {
    const { sectorSize, checksum } = this.superblock;
    if (attempt && data.length > sectorSize) {
      const { name, level, force } = attempt;
      return this.pool.compress(data, { compression: { name, level }, force, sectorSize, checksum: checksum.name });
    }
    if (checksum.name !== 'crc32c') return fork(this.checksumOnWorkers(data));
    const checksums = new Uint8Array((data.length / sectorSize) * checksum.size);
    checksum.digestBlocks(data, sectorSize, checksums, 0);
    return ready({ checksums });
  }

  private *checksumOnWorkers(data: Uint8Array): Task<CompressResult> {
    const { sectorSize, checksum } = this.superblock;
    return { checksums: yield* this.pool.checksum(data, { checksum: checksum.name, blockSize: sectorSize }) };
  }
}
