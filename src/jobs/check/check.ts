import { isDamage, throwIfAborted } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { ObjectId } from '../../format/constants.js';
import { CompatRo, hasCompatRo } from '../../format/features.js';
import type { Superblock } from '../../format/superblock.js';
import { reportProgress } from '../../task/progress.js';
import { DONE, type Task, withCleanUp } from '../../task/task.js';
import { Forest } from '../../transaction/forest.js';
import { type OpenVolume, openVolume } from '../../transaction/open-volume.js';
import type { BlockStore } from '../../tree/block-store.js';
import type { Tree } from '../../tree/tree.js';
import { BlockGroupItems } from './block-groups.js';
import { checkChecksumTree, checkChecksumUse } from './checksums.js';
import { checkChunkTree, checkDeviceTree } from './devices.js';
import { ExtentItems } from './extents.js';
import type { Problem } from './findings.js';
import { checkFreeSpace } from './free-space.js';
import { checkLog } from './log.js';
import { checkQuotas } from './quotas.js';
import { Recount } from './references.js';
import { Roots } from './roots.js';
import { checkSubvolumes } from './subvolumes.js';
import { checkSuperblocks } from './superblocks.js';
import { type CheckOptions, CheckContext } from './context.js';
import { walkItems, walkLeaves } from './walker.js';

/** Nearly every block is needed once, so the cache need only hold what is read ahead. */
const CACHE_SIZE = 8 * MiB;

/** Checks the last commit on the devices. It fails only if they hold no volume that we could judge. */
export function* checkDevices(devices: readonly BlockDevice[], options: CheckOptions): Task<Problem[]> {
  throwIfAborted(options.signal);
  let opened: OpenVolume;
  try {
    opened = yield* openVolume(devices, CACHE_SIZE, { readahead: options.readahead });
  } catch (error) {
    if (!isDamage(error)) throw error;
    const kind = error.reason.includes('superblock') ? 'superblock' : 'block';
    return [{ kind, message: `the volume cannot be opened: ${error.reason}` }];
  }
  const { store, fallbackReason } = opened;
  const problems = yield* withCleanUp(checkCommit(store, options), () => store.fetcher.stop());
  problems.unshift(...(yield* checkSuperblocks(devices)));
  if (fallbackReason === undefined) return problems;
  return [{ kind: 'superblock', message: `a later copy was checked, because ${fallbackReason}` }, ...problems];
}

/** Quotas are counted at a commit, so live trees have none to check. */
function* checkCommit(store: BlockStore, options: CheckOptions): Task<Problem[]> {
  const { superblock } = store.volume;
  const problems = yield* checkTrees(store, superblock, options);
  return problems.length > 0 ? problems : yield* checkQuotas(new Forest(store, superblock), options);
}

/** Checks the trees that `superblock` points to, which must not change meanwhile. `checkMore` may add findings. */
export function* checkTrees(
  store: BlockStore,
  superblock: Superblock,
  options: CheckOptions,
  checkMore?: (context: CheckContext) => void,
): Task<Problem[]> {
  const recount = new Recount();
  const context = yield* read(new CheckContext(store, superblock, recount, options));
  const { findings, incomplete } = context;
  checkMore?.(context);
  if (!incomplete.has(ObjectId.EXTENT_TREE) && recount.differs()) {
    yield* read(new CheckContext(store, superblock, recount, { signal: options.signal }));
    recount.report(findings, incomplete.size === 0);
  }
  yield* reportProgress(options, superblock.bytesUsed, superblock.bytesUsed);
  return findings.list();
}

/** Walks each tree once, in an order in which each needs only what the earlier ones have shown. */
function* read(context: CheckContext): Task<CheckContext> {
  const { store, superblock } = context;
  const forest = new Forest(store, superblock);
  yield* checkChunkTree(context, forest.chunk);
  const roots = yield* Roots.read(context, forest.root);
  const withTree = (id: number, check: (context: CheckContext, tree: Tree) => Task<void>): Task<void> => {
    const tree = roots.take(id);
    return tree ? check(context, tree) : DONE;
  };

  const extents = new ExtentItems(context);
  const groups = new BlockGroupItems(context);
  const groupsApart = hasCompatRo(superblock, CompatRo.BLOCK_GROUP_TREE);
  yield* withTree(ObjectId.EXTENT_TREE, (_, tree) =>
    walkItems(context, tree, (leaf, slot) => {
      extents.visit(leaf, slot);
      if (!groupsApart) groups.visit(leaf, slot);
    }),
  );
  extents.finish();
  if (groupsApart) {
    yield* withTree(ObjectId.BLOCK_GROUP_TREE, (_, tree) => walkItems(context, tree, groups.visit.bind(groups)));
  }
  groups.finish(extents.used);
  yield* withTree(ObjectId.DEV_TREE, checkDeviceTree);
  yield* withTree(ObjectId.CSUM_TREE, checkChecksumTree);
  if (hasCompatRo(superblock, CompatRo.FREE_SPACE_TREE) && hasCompatRo(superblock, CompatRo.FREE_SPACE_TREE_VALID)) {
    yield* withTree(ObjectId.FREE_SPACE_TREE, checkFreeSpace);
  }
  for (const tree of roots.remaining.values()) {
    yield* tree.id === ObjectId.UUID_TREE ? roots.checkUuidTree(tree) : walkLeaves(context, tree, () => DONE);
  }
  yield* checkSubvolumes(context, roots);
  if (superblock.logRoot) yield* checkLog(context, superblock.logRoot);
  checkChecksumUse(context);
  return context;
}
