import { badOption, requireKnownOptions } from '../../api/arguments/options.js';
import { contextOf } from '../../api/context.js';
import type { FileSystem } from '../../api/file-system.js';
import { BtrfsError } from '../../base/errors.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import type { Tree } from '../../tree/tree.js';
import { toDot } from './dot.js';
import { layOut, type PictureOptions } from './layout.js';
import { outline } from './outline.js';
import { toSvg } from './svg.js';

/** A picture of trees that do not change meanwhile. */
export function* draw(trees: readonly Tree[], options: PictureOptions): Task<string> {
  requireKnownOptions(options, ['format', 'width']);
  const { format = 'svg', width = 12 } = options;
  if (format !== 'svg' && format !== 'dot') throw badOption('format', "'svg' or 'dot'", format);
  if (!(width >= 4 && (Number.isInteger(width) || width === Infinity)))
    throw badOption('width', 'a whole number from 4 on', width);
  const ids = trees.map(({ id }) => id);
  const picture = layOut(yield* outline(trees), ids, width);
  return format === 'svg' ? toSvg(picture) : toDot(picture);
}

/**
 * Commits, and draws trees of a volume with the blocks that they share, as SVG or for Graphviz. A tree is named by an
 * `ObjectId` or a subvolume's id. It reads all their blocks.
 * @public
 */
export async function drawTrees(
  fs: FileSystem,
  trees: number | readonly number[],
  options: PictureOptions = {},
): Promise<string> {
  const ids = [...new Set([trees].flat())];
  if (ids.length === 0 || !ids.every(Number.isInteger))
    throw badOption('trees', "a tree's id, or a list of them", trees);
  const { transactions, scheduler } = contextOf(fs).mount;
  if (transactions.isWritable) await scheduler.run(transactions.sync());
  return await scheduler.run(transactions.withView(({ forest }) => drawByIds(forest, ids, options)));
}

function* drawByIds(forest: Forest, ids: readonly number[], options: PictureOptions): Task<string> {
  const trees: Tree[] = [];
  for (const id of ids) {
    const tree = yield* forest.find(id);
    // Parts of a deleted subvolume may have been freed already.
    if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `the volume has no tree with the id ${id}`);
    trees.push(tree);
  }
  return yield* draw(trees, options);
}
