import { bytesEqual, viewOf } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { MAX_LEVEL } from '../../format/constants.js';
import { CompatRo, hasCompatRo, Incompat } from '../../format/features.js';
import { decodeSuperblock, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../../format/superblock.js';
import type { Task } from '../../task/task.js';
import { readPadded } from '../../volume/read-padded.js';
import type { Problem } from './findings.js';

/** Fields that we have no use for. */
const UnusedField = { FLAGS: 56, LEAF_SIZE: 152, STRIPE_SIZE: 156, LOG_LEVEL: 200 } as const;
/** Those of linux/btrfs_tree.h. */
const KNOWN_FLAGS = 0x1df_0000_0007n;

function findFault(bytes: Uint8Array): { device: number; fault: string } | undefined {
  const { superblock, device } = decodeSuperblock(bytes, SUPERBLOCK_OFFSETS[0]);
  const { incompat, nodeSize, sectorSize } = superblock;
  const stripeSize = viewOf(bytes).getUint32(UnusedField.STRIPE_SIZE, true);
  const mayKeepGroupsApart = incompat & Incompat.NO_HOLES && hasCompatRo(superblock, CompatRo.FREE_SPACE_TREE_VALID);
  let fault: string | undefined;
  if (viewOf(bytes).getUint32(UnusedField.LEAF_SIZE, true) !== nodeSize) fault = 'a leaf size other than the node size';
  else if (stripeSize === 0 || stripeSize & (stripeSize - 1)) fault = 'a stripe size that is no power of 2';
  else if (viewOf(bytes).getBigUint64(UnusedField.FLAGS, true) & ~KNOWN_FLAGS) fault = 'unknown flags';
  else if (bytes[UnusedField.LOG_LEVEL] > MAX_LEVEL) fault = 'an invalid level for the fsync log';
  else if (!bytesEqual(device.fsid, superblock.metadataUuid)) fault = 'the device item of another volume';
  else if (incompat & Incompat.MIXED_GROUPS && nodeSize !== sectorSize) fault = 'mixed groups with two block sizes';
  else if (hasCompatRo(superblock, CompatRo.BLOCK_GROUP_TREE) && !mayKeepGroupsApart) {
    fault = 'a block-group tree without no-holes and a free-space tree';
  }
  return fault === undefined ? undefined : { device: device.id, fault };
}

/** What makes Linux refuse the first superblock of a device, although we can open it. */
export function* checkSuperblocks(devices: readonly BlockDevice[]): Task<Problem[]> {
  const problems: Problem[] = [];
  for (const member of devices) {
    try {
      const found = findFault(yield* readPadded(member, SUPERBLOCK_OFFSETS[0], SUPERBLOCK_SIZE));
      if (!found) continue;
      const { device, fault } = found;
      problems.push({ kind: 'superblock', device, message: `the superblock of device ${device} has ${fault}` });
    } catch (error) {
      // Opening the volume has dealt with a copy that is damaged.
      if (!(error instanceof BtrfsError)) throw error;
    }
  }
  return problems;
}
