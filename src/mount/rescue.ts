import { BtrfsError, isDamage } from '../base/errors.js';
import { ObjectId } from '../format/constants.js';
import type { Superblock } from '../format/superblock.js';
import type { Task } from '../task/task.js';
import { backupTops, olderSuperblocks } from '../transaction/backups.js';
import type { Volume } from '../volume/volume.js';

/** One way to reach the files of a damaged volume. */
interface Fallback {
  readonly superblock: Superblock;
  /** What the caller is told that it has instead of the last commit. */
  readonly outcome: string;
}

function* fallbacks(last: Superblock): Generator<Fallback> {
  // The log belongs to the last commit, and can be replayed over no other.
  const unlogged = { ...last, logRoot: undefined };
  for (const superblock of olderSuperblocks(unlogged, 'root')) {
    const outcome = `files are as generation ${superblock.root.generation} has them, not ${last.generation}`;
    yield { superblock, outcome };
  }
  const [checksums] = backupTops(last, ObjectId.CSUM_TREE);
  for (const top of backupTops(last, ObjectId.FS_TREE)) {
    const salvagedTops = new Map([[ObjectId.FS_TREE as number, top]]);
    if (checksums) salvagedTops.set(ObjectId.CSUM_TREE, checksums);
    const outcome = `only the top-level subvolume is shown, as generation ${top.generation} left it`;
    yield { superblock: { ...unlogged, salvagedTops }, outcome };
  }
}

/**
 * Gives what `enter` finds in the last commit. If damage stops it, it is tried on ever less complete states that the
 * superblock's backups lead to, and the volume is left at the first that serves.
 */
export function* openNewestReadableState<T>(
  volume: Volume,
  warn: (warning: string) => void,
  enter: () => Task<T>,
): Task<T> {
  const last = volume.superblock;
  let damage: BtrfsError;
  try {
    return yield* enter();
  } catch (error) {
    if (!isDamage(error)) throw error;
    damage = error;
  }
  for (const { superblock, outcome } of fallbacks(last)) {
    volume.superblock = superblock;
    try {
      const entered = yield* enter();
      warn(`a backup root is in use, as ${damage.reason}: ${outcome}`);
      return entered;
    } catch (error) {
      // An older state may also lack the subvolume that was asked for.
      if (!(error instanceof BtrfsError)) throw error;
    }
  }
  throw new BtrfsError(damage.code, `${damage.reason}, and no backup root leads to the files`, { cause: damage.cause });
}
