import { BtrfsError } from '../../base/errors.js';
import { blake2b } from './blake2b.js';
import type { Checksum } from './checksum.js';
import { crc32c } from './crc32c.js';
import { sha256 } from './sha256.js';
import { xxhash } from './xxhash.js';

const CHECKSUMS = new Map<string, Checksum>([
  ['crc32c', crc32c],
  ['xxhash', xxhash],
  ['xxhash64', xxhash],
  ['sha256', sha256],
  ['blake2', blake2b],
  ['blake2b', blake2b],
]);

/** The checksum called `name`, in any letter case. Takes the aliases that btrfs-progs takes. */
export function checksumByName(name: string): Checksum {
  const checksum = typeof name === 'string' ? CHECKSUMS.get(name.trim().toLowerCase()) : undefined;
  if (checksum) return checksum;
  const choices = new Set([...CHECKSUMS.values()].map((choice) => choice.name));
  throw new BtrfsError('EINVAL', `unknown checksum '${String(name)}': use one of ${[...choices].join(', ')}`);
}
