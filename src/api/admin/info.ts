import { formatUuid } from '../../base/uuid.js';
import type { ChecksumName } from '../../codec/checksum/checksum.js';
import type { FileState } from '../../files/state.js';
import { CompatRo, Incompat } from '../../format/features.js';
import type { Transactions } from '../../transaction/transactions.js';

/** What the superblock says of a volume, as of the last commit. @public */
export interface VolumeInfo {
  /** Empty if it has none. */
  label: string;
  /** The UUID that Linux knows it by. */
  uuid: string;
  /** The number of the commit. */
  generation: number;
  /** The checksum of data and trees. */
  checksum: ChecksumName;
  /** The size of a tree block. */
  nodeSize: number;
  /** The unit of file data. */
  sectorSize: number;
  /** Its format features, such as `no-holes` and `compress-zstd`. */
  features: string[];
  /** The bytes of all its devices. */
  size: number;
  /** The bytes of data and trees, each counted once however many copies it has. */
  used: number;
}

function flagNames(known: Record<string, number>, flags: number | bigint): string[] {
  const set = Object.keys(known).filter((name) => BigInt(flags) & BigInt(known[name]));
  return set.map((name) => name.toLowerCase().replaceAll('_', '-'));
}

export function volumeInfo(transactions: Transactions<FileState>): VolumeInfo {
  transactions.requireMounted();
  const { superblock } = transactions.store.volume;
  const { label, generation, nodeSize, sectorSize } = superblock;
  return {
    label,
    uuid: formatUuid(superblock.fsid),
    generation,
    checksum: superblock.checksum.name,
    nodeSize,
    sectorSize,
    features: [...flagNames(Incompat, superblock.incompat), ...flagNames(CompatRo, superblock.compatRo)],
    size: superblock.totalBytes,
    used: superblock.bytesUsed,
  };
}
