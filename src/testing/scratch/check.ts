import { BtrfsError, ignore } from '../../base/errors.js';
import { checksumMatches } from '../../format/tree-block.js';
import { CheckContext } from '../../jobs/check/context.js';
import { ExtentItems } from '../../jobs/check/extents.js';
import { Findings, type Problem, type ProblemKind } from '../../jobs/check/findings.js';
import { Recount } from '../../jobs/check/references.js';
import { Walker, walkItems, walkLeaves } from '../../jobs/check/walker.js';
import { DONE, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import { findBlockFault } from '../../tree/validate-block.js';
import { checkAllocator } from '../live-rules.js';
import type { ScratchForest } from './scratch-forest.js';

/** Each step needs what the one before has shown, so the first that finds a problem is the last. */
export function checkForest(forest: ScratchForest): Problem[] {
  const problems = checkBlocks(forest);
  if (problems.length > 0) return problems;
  try {
    if (!forest.space.isRecorded) forest.change(forest.runDelayedRefs());
  } catch (error) {
    if (!(error instanceof BtrfsError)) throw error;
    return [{ kind: 'reference', message: `the delayed refs cannot be run: ${error.reason}` }];
  }
  return forest.read(checkStructure(forest));
}

/** Each block in itself. The volume's checker leaves that to the read, and these blocks are never read. */
function checkBlocks({ store, spaceTrees, trees }: ScratchForest): Problem[] {
  const findings = new Findings();
  const { superblock } = store.volume;
  const sizes = new Map<number, number>();

  /** Gives the number of blocks in the subtree. */
  const visit = (tree: Tree, address: number): number => {
    const known = sizes.get(address);
    if (known !== undefined) return known;
    sizes.set(address, 1);
    const report = (kind: ProblemKind, fault: string): number => {
      findings.report(kind, { tree: tree.id, address }, `in tree ${tree.id}, the tree block at ${address} ${fault}`);
      return NaN;
    };
    const block = store.cache.peek(address);
    if (!block) return report('reference', 'has been freed');
    const fault = findBlockFault(block, superblock) ?? findFillFault(block, address === tree.item.top.address);
    if (fault !== undefined) return report('block', fault);
    if (!block.dirty && !checksumMatches(block.bytes, superblock.checksum))
      report('block', 'has changed since it was written');
    let size = 1;
    for (let slot = 0; block.level > 0 && slot < block.count; slot++) size += visit(tree, block.childAddress(slot));
    sizes.set(address, size);
    return size;
  };

  const miscounted = [...spaceTrees, ...trees].filter(
    (tree) => visit(tree, tree.item.top.address) * store.nodeSize !== tree.item.bytesUsed,
  );
  const problems = findings.list();
  if (problems.length > 0) return problems;
  return miscounted.map(({ id, item }) => ({
    kind: 'root',
    tree: id,
    message: `tree ${id} has ${sizes.get(item.top.address)} blocks, but counts ${item.bytesUsed / store.nodeSize}`,
  }));
}

/** btrfs merges a sparse block only if a neighbour has room, so no greater fill than this is promised. */
function findFillFault({ count, level }: TreeBlock, isTop: boolean): string | undefined {
  if (isTop) return level > 0 && count < 2 ? 'is a top node with only one child' : undefined;
  return count === 0 ? 'is empty' : undefined;
}

/** Parent keys, bounds and references, by the volume's own checker. */
function* checkStructure(forest: ScratchForest): Task<Problem[]> {
  const recount = new Recount();
  const context = yield* readTrees(forest, recount);
  const { findings, incomplete } = context;
  checkAllocator(context, forest.space);
  if (incomplete.size === 0 && recount.differs()) {
    yield* readTrees(forest, recount);
    recount.report(findings, true);
  }
  return findings.list();
}

function* readTrees({ store, space, spaceTrees, trees }: ScratchForest, recount: Recount): Task<CheckContext> {
  const context = new CheckContext(store, { ...store.volume.superblock, generation: space.generation }, recount, {});
  const [extentTree, ...others] = spaceTrees;
  const extents = new ExtentItems(context);
  yield* walkItems(context, extentTree, (leaf, slot) => extents.visit(leaf, slot));
  extents.finish();
  for (const tree of others) yield* walkLeaves(context, tree, () => DONE);
  const walker = new Walker(context, { leaf: () => DONE, node: ignore, damaged: ignore });
  const tops = new Set<number>();
  for (const tree of trees) {
    const { top } = tree.item;
    if (tops.has(top.address)) recount.heldBlock(top, false, tree.id);
    else yield* walker.walk(tree);
    tops.add(top.address);
  }
  return context;
}
