import type { Key } from '../../format/key.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';

/** A tree block, without its contents. */
export interface BlockOutline {
  readonly address: number;
  readonly count: number;
  /** From 0 to 1. */
  readonly fill: number;
  /** Absent in an empty leaf. */
  readonly firstKey: Key | undefined;
  readonly children: BlockOutline[];
  /** A bit for each of the trees that lead to it. */
  holders: bigint;
}

/** The blocks of some trees by level, the leaves first. A shared block is read and listed once. */
export function* outline(trees: readonly Tree[]): Task<BlockOutline[][]> {
  const height = trees.reduce((most, { item }) => Math.max(most, item.top.level + 1), 0);
  const levels = Array.from({ length: height }, (): BlockOutline[] => []);
  const seen = new Map<number, BlockOutline>();

  function* add(tree: Tree, block: TreeBlock): Task<BlockOutline> {
    const { address, count, level } = block;
    const firstKey = count > 0 ? block.key(0) : undefined;
    const added: BlockOutline = {
      address,
      count,
      fill: block.usedBytes / block.capacity,
      firstKey,
      children: [],
      holders: 0n,
    };
    seen.set(address, added);
    levels[level].push(added);
    yield* pace();
    for (let slot = 0; level > 0 && slot < count; slot++) {
      added.children.push(
        seen.get(block.childAddress(slot)) ?? (yield* add(tree, yield* tree.store.child(block, slot))),
      );
    }
    return added;
  }

  for (const [index, tree] of trees.entries()) {
    const top = seen.get(tree.item.top.address) ?? (yield* add(tree, yield* tree.top()));
    top.holders |= 1n << BigInt(index);
  }
  for (const { children, holders } of levels.toReversed().flat())
    for (const child of children) child.holders |= holders;
  return levels;
}
