import { BtrfsError, isDamage } from '../../base/errors.js';
import { ObjectId } from '../../format/constants.js';
import type { Superblock } from '../../format/superblock.js';
import { checksumFault, readChecksums } from '../../space/checksum-tree.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { Cursor } from '../../tree/cursor.js';
import type { Verifier } from '../../volume/volume.js';
import type { InodeState } from '../inode/inode.js';

/** Judges file data read from `address` by its stored checksums. Without any, as in a nodatasum file, all passes. */
export class DataVerifier implements Verifier {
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

/** A cursor for `loadChecksums`. */
export function* checksumCursor(forest: Forest): Task<Cursor> {
  const tree = yield* forest.tree(ObjectId.CSUM_TREE);
  return new Cursor(tree);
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
