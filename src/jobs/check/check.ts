import { isDamage, throwIfAborted } from '../../base/errors.js';
import { ignore } from '../../base/promises.js';
import { MiB } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { ObjectId } from '../../format/constants.js';
import { CompatRo, hasCompatRo } from '../../format/features.js';
import type { Superblock } from '../../format/superblock.js';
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
import { type CheckOptions, Survey } from './survey.js';
import { walkItems, walkLeaves } from './walker.js';

/** Nearly every block is needed once, so the cache need only hold what is read ahead. */
const CACHE_SIZE = 8 * MiB;

/** Checks the last commit on the devices. It rejects only if they hold no volume that we could judge. */
export async function checkDevices(devices: readonly BlockDevice[], options: CheckOptions): Promise<Problem[]> {
  throwIfAborted(options.signal);
  let opened: OpenVolume;
  try {
    opened = await openVolume(devices, CACHE_SIZE, { readahead: options.readahead });
  } catch (error) {
    if (!isDamage(error)) throw error;
    const kind = error.reason.includes('superblock') ? 'superblock' : 'block';
    return [{ kind, message: `the volume cannot be opened: ${error.reason}` }];
  }
  const { store, fallbackReason } = opened;
  const problems = await checkCommit(store, options).finally(() => store.fetcher.stop());
  problems.unshift(...(await checkSuperblocks(devices)));
  if (fallbackReason === undefined) return problems;
  return [{ kind: 'superblock', message: `a later copy was checked, because ${fallbackReason}` }, ...problems];
}

/** Quotas are counted at a commit, so live trees have none to check. */
async function checkCommit(store: BlockStore, options: CheckOptions): Promise<Problem[]> {
  const { superblock } = store.volume;
  const problems = await checkTrees(store, superblock, options);
  return problems.length > 0 ? problems : checkQuotas(new Forest(store, superblock), options);
}

/** Checks the trees that `superblock` points to, which must not change meanwhile. `checkMore` may add findings. */
export async function checkTrees(
  store: BlockStore,
  superblock: Superblock,
  options: CheckOptions,
  checkMore?: (survey: Survey) => void,
): Promise<Problem[]> {
  const recount = new Recount();
  const survey = await read(new Survey(store, superblock, recount, options));
  const { findings, incomplete } = survey;
  checkMore?.(survey);
  if (!incomplete.has(ObjectId.EXTENT_TREE) && recount.differs()) {
    await read(new Survey(store, superblock, recount, { signal: options.signal }));
    recount.report(findings, incomplete.size === 0);
  }
  options.onProgress?.({ done: superblock.bytesUsed, total: superblock.bytesUsed });
  return findings.list();
}

/** Walks each tree once, in an order in which each needs only what the earlier ones have shown. */
async function read(survey: Survey): Promise<Survey> {
  const { store, superblock } = survey;
  const forest = new Forest(store, superblock);
  await checkChunkTree(survey, forest.chunk);
  const roots = await Roots.read(survey, forest.root);
  const withTree = async (id: number, check: (survey: Survey, tree: Tree) => Promise<void>): Promise<void> => {
    const tree = roots.take(id);
    if (tree) await check(survey, tree);
  };

  const extents = new ExtentItems(survey);
  const groups = new BlockGroupItems(survey);
  const groupsApart = hasCompatRo(superblock, CompatRo.BLOCK_GROUP_TREE);
  await withTree(ObjectId.EXTENT_TREE, (_, tree) =>
    walkItems(survey, tree, (leaf, slot) => {
      extents.visit(leaf, slot);
      if (!groupsApart) groups.visit(leaf, slot);
    }),
  );
  extents.finish();
  if (groupsApart) {
    await withTree(ObjectId.BLOCK_GROUP_TREE, (_, tree) => walkItems(survey, tree, groups.visit.bind(groups)));
  }
  groups.finish(extents.used);
  await withTree(ObjectId.DEV_TREE, checkDeviceTree);
  await withTree(ObjectId.CSUM_TREE, checkChecksumTree);
  if (hasCompatRo(superblock, CompatRo.FREE_SPACE_TREE) && hasCompatRo(superblock, CompatRo.FREE_SPACE_TREE_VALID)) {
    await withTree(ObjectId.FREE_SPACE_TREE, checkFreeSpace);
  }
  for (const tree of roots.remaining.values()) {
    await (tree.id === ObjectId.UUID_TREE ? roots.checkUuidTree(tree) : walkLeaves(survey, tree, ignore));
  }
  await checkSubvolumes(survey, roots);
  if (superblock.logRoot) await checkLog(survey, superblock.logRoot);
  checkChecksumUse(survey);
  return survey;
}
