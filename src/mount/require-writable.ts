import { BtrfsError } from '../base/errors.js';
import { ObjectId } from '../format/constants.js';
import { DEVICE_REPLACE_KEY, isUnfinishedReplacement } from '../format/device-replace.js';
import { unwritableFeatures } from '../format/features.js';
import { SuperFlag } from '../format/superblock.js';
import type { Task } from '../task/task.js';
import type { Forest } from '../transaction/forest.js';
import { Cursor } from '../tree/cursor.js';

/** Refuses a writable mount, by name, where writing would leave something out of date. */
export function* requireWritable(forest: Forest, sprouting = false): Task<void> {
  const { superblock } = forest;
  if ([...forest.store.volume.members.values()].some(({ device, seed }) => device?.readOnly && !seed)) {
    throw new BtrfsError('EROFS', 'the device is read-only: mount it with `readOnly`');
  }
  if (superblock.flags & SuperFlag.SEEDING && !sprouting) {
    throw new BtrfsError('EROFS', 'a seed is never written: mount it with `readOnly`, and sprout it with devices.add');
  }
  const obstacles = unwritableFeatures(superblock.incompat, superblock.compatRo);
  if (superblock.flags & SuperFlag.METADUMP) obstacles.push('a metadata dump without file data');
  if (superblock.flags & SuperFlag.CHANGING) obstacles.push('a change that btrfstune has not finished');
  const devices = new Cursor(yield* forest.tree(ObjectId.DEV_TREE));
  if ((yield* devices.seek(DEVICE_REPLACE_KEY)) && isUnfinishedReplacement(devices.data)) {
    obstacles.push('an unfinished device replacement');
  }
  if (obstacles.length === 0) return;
  throw new BtrfsError(
    'ENOTSUP',
    `btrfs-ts cannot write to a volume with ${obstacles.join(' and ')}: mount it with \`readOnly\``,
  );
}
