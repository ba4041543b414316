import { wholeContextOf } from '../api/context.js';
import { Files } from '../api/files.js';
import { check } from '../api/images/check.js';
import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import type { FileAccess, Writer } from '../files/state.js';
import { profileFeatures } from '../format/chunk.js';
import type { Superblock } from '../format/superblock.js';
import { checkTrees } from '../jobs/check/check.js';
import type { CheckOptions } from '../jobs/check/context.js';
import type { Problem } from '../jobs/check/findings.js';
import type { Mount } from '../mount/mount.js';
import { pace } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Forest } from '../transaction/forest.js';
import { writeIfWritable } from '../transaction/write-if-writable.js';
import { checkAllocator, checkLiveRules } from './live-rules.js';

const PROBLEMS_IN_MESSAGE = 20;

/**
 * Everything that `check()` checks, on devices, a mounted volume or an open transaction.
 *
 * On a writable mount it writes dirty data back and runs the delayed refs, but does not commit. It then judges the live
 * trees, and the picture that the cache and the allocator have of them, while other calls wait.
 * @public
 */
export async function checkInvariants(
  target: Files | BlockDevice | BlockDevice[],
  options: CheckOptions = {},
): Promise<Problem[]> {
  if (!(target instanceof Files)) return (await check(target, options)).problems;
  const { mount, access } = wholeContextOf(target);
  return mount.scheduler.run(checkMounted(access, mount, options));
}

/** Like {@link checkInvariants}, but rejects with `EUCLEAN` and the problems in its message. @public */
export async function assertInvariants(
  target: Files | BlockDevice | BlockDevice[],
  options: CheckOptions = {},
): Promise<void> {
  const problems = await checkInvariants(target, options);
  if (problems.length === 0) return;
  const lines = problems.slice(0, PROBLEMS_IN_MESSAGE).map(({ kind, message }) => `\n  ${kind}: ${message}`);
  throw new BtrfsError('EUCLEAN', `the volume has ${problems.length} problem(s):${lines.join('')}`);
}

function* checkMounted(access: FileAccess, mount: Mount, options: CheckOptions): Task<Problem[]> {
  for (;;) {
    const live = mount.readOnly ? undefined : yield* writeIfWritable(access, (writer) => checkLive(writer, options));
    if (live) return live;
    const committed = yield* access.read(({ forest }) => checkWhileReadOnly(forest, mount, options));
    if (committed) return committed;
    yield* pace();
  }
}

/** Gives nothing if a remount has let writers in, whose new chunks the last commit does not know. */
function* checkWhileReadOnly(forest: Forest, mount: Mount, options: CheckOptions): Task<Problem[] | undefined> {
  if (!mount.readOnly) return undefined;
  const { chunks } = forest.store.volume;
  const before = chunks.all;
  const problems = yield* checkTrees(forest.store, forest.superblock, options);
  return chunks.all === before ? problems : undefined;
}

function* checkLive(writer: Writer, options: CheckOptions): Task<Problem[]> {
  yield* writer.updateTrees();
  const { forest, space, running } = writer;
  const superblock: Superblock = {
    ...forest.store.volume.superblock,
    ...running.superblockChanges,
    generation: space.generation,
    root: forest.root.item.top,
    chunkRoot: forest.chunk.item.top,
    logRoot: undefined,
    incompat: running.incompat | profileFeatures(forest.store.volume.chunks.all),
    bytesUsed: space.groups.used,
    systemChunks: space.groups.system.groups.map(({ chunk }) => chunk),
  };
  const problems = yield* checkTrees(forest.store, superblock, options, (context) => checkAllocator(context, space));
  return problems.concat(yield* checkLiveRules(writer));
}
