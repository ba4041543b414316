import { BtrfsError } from '../base/errors.js';

/** Features that a reader must know. */
export const Incompat = {
  MIXED_BACKREF: 1 << 0,
  DEFAULT_SUBVOL: 1 << 1,
  MIXED_GROUPS: 1 << 2,
  COMPRESS_LZO: 1 << 3,
  COMPRESS_ZSTD: 1 << 4,
  BIG_METADATA: 1 << 5,
  EXTENDED_IREF: 1 << 6,
  RAID56: 1 << 7,
  SKINNY_METADATA: 1 << 8,
  NO_HOLES: 1 << 9,
  METADATA_UUID: 1 << 10,
  RAID1C34: 1 << 11,
  SIMPLE_QUOTA: 1 << 16,
} as const;

/** Features that only a writer must know. */
export const CompatRo = {
  FREE_SPACE_TREE: 1 << 0,
  FREE_SPACE_TREE_VALID: 1 << 1,
  VERITY: 1 << 2,
  BLOCK_GROUP_TREE: 1 << 3,
} as const;

const UNREADABLE_NAMES: Record<number, string> = {
  12: 'zoned',
  13: 'extent-tree-v2',
  14: 'raid-stripe-tree',
  17: 'remap-tree',
};

function unknownBits(flags: bigint, known: Record<string, number>): number[] {
  const unknown = flags & ~BigInt(Object.values(known).reduce((all, flag) => all | flag));
  if (unknown === 0n) return [];
  return Array.from({ length: 64 }, (_, bit) => bit).filter((bit) => (unknown >> BigInt(bit)) & 1n);
}

/** Refuses, by name, a volume that we cannot read. */
export function requireReadableFeatures(incompat: bigint): void {
  const names = unknownBits(incompat, Incompat).map((bit) => UNREADABLE_NAMES[bit] ?? `unknown feature (bit ${bit})`);
  if (names.length > 0) {
    throw new BtrfsError('ENOTSUP', `the volume uses a feature that btrfs-ts cannot read: ${names.join(', ')}`);
  }
}

/** The names of the features that we can read but would not keep up to date. */
export function unwritableFeatures(incompat: number, compatRo: bigint): string[] {
  const names = unknownBits(compatRo, CompatRo).map((bit) => `an unknown read-only feature (bit ${bit})`);
  if (compatRo & BigInt(CompatRo.VERITY)) names.push('verity');
  if (incompat & Incompat.SIMPLE_QUOTA) names.push('simple quotas');
  if (!(incompat & Incompat.MIXED_BACKREF)) names.push('the backrefs of Linux 2.6.30');
  return names;
}

/** Whether a superblock has a `CompatRo` flag. */
export function hasCompatRo({ compatRo }: { readonly compatRo: bigint }, flag: number): boolean {
  return (compatRo & BigInt(flag)) !== 0n;
}
