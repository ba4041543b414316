import { BtrfsError, isDamage } from '../../base/errors.js';
import type { CompressorName } from '../../codec/compression.js';
import { ObjectId } from '../../format/constants.js';
import { COMPRESSORS, type FileExtent } from '../../format/file-extent.js';
import type { Superblock } from '../../format/superblock.js';
import { checksumFault, readChecksums } from '../../space/checksum-tree.js';
import type { Future } from '../../task/future.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Verifier, Volume } from '../../volume/volume.js';
import type { InodeState } from '../inode/inode.js';

/** Judges file data read from `address` by its stored checksums. Without any, as in a nodatasum file, all passes. */
class DataVerifier implements Verifier {
  readonly unit: number;
  readonly blind: boolean;

  constructor(
    private readonly superblock: Superblock,
    private readonly address: number,
    private readonly sums: Uint8Array | undefined,
  ) {
    this.unit = superblock.sectorSize;
    this.blind = !sums;
  }

  verify(data: Uint8Array, from: number, to: number): BtrfsError | undefined {
    const { superblock, sums, unit } = this;
    if (!sums) return undefined;
    const part = to - from === data.length ? data : data.subarray(from, to);
    return checksumFault(superblock, this.address + from, part, sums, (from / unit) * superblock.checksum.size);
  }
}

/** Fills `into` with the file data at `address`, from a copy that agrees with `sums`. */
export function readVerified(volume: Volume, into: Uint8Array, address: number, sums?: Uint8Array): Task<void> {
  return volume.read(into, address, new DataVerifier(volume.superblock, address, sums));
}

/** Decodes a compressed extent on the workers, ahead of the work of writers: into `output`, or into new memory. */
export function decodeStored(
  { services, superblock: { sectorSize } }: InodeState,
  { compression, ramBytes: length }: Pick<FileExtent, 'compression' | 'ramBytes'>,
  stored: Uint8Array,
  output?: Uint8Array,
): Future<Uint8Array> {
  const { pool, readCompletion } = services.queues;
  const options = { compressor: COMPRESSORS[compression] as CompressorName, sectorSize, length };
  return readCompletion.submit(() => pool.decompress(stored, options, output));
}

/** The checksums of a range of addresses, all of which must have one. */
export function* loadChecksums(cursor: Cursor, address: number, length: number): Task<Uint8Array> {
  const { sectorSize, checksum } = cursor.tree.store.volume.superblock;
  const sums = new Uint8Array((length / sectorSize) * checksum.size);
  const gaps = yield* readChecksums(cursor, address, address + length, sums);
  if (gaps) throw new BtrfsError('EIO', `the data at address ${gaps[0].start} has no checksum`);
  return sums;
}

/** Like `loadChecksums`, for a read. A rescue mount does without those that are lost. */
export function* checksumsForRead(
  { forest, services }: InodeState,
  address: number,
  length: number,
): Task<Uint8Array | undefined> {
  try {
    return yield* loadChecksums(new Cursor(yield* forest.tree(ObjectId.CSUM_TREE)), address, length);
  } catch (error) {
    if (!services.settings.rescue || !isDamage(error)) throw error;
    return void services.warn('some file data was read unverified, as its checksums are lost');
  }
}
