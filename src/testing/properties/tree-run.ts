import { badOption, requireKnownOptions } from '../../api/arguments/options.js';
import { BtrfsError, reasonOf } from '../../base/errors.js';
import type { PictureOptions } from '../picture/layout.js';
import type { ScratchTree } from '../scratch/scratch-tree.js';
import { mismatch } from './fast-check.js';
import { compareEntries, requireSound, type TreeCommand, type TreeModel } from './tree-commands.js';

/** What {@link runTreeCommands} does beside the steps. @public */
export interface TreeRunOptions {
  /** Your own rule, for each tree after each step. It fails by throwing, or by giving `false`. */
  invariant?(tree: ScratchTree): boolean | void;
  /** Adds a picture of the trees, in this format, to the message of a failure and as its field `picture`. */
  picture?: PictureOptions['format'];
}

/**
 * Takes the steps on `tree` and its snapshots, and on a model. At the end it compares each tree with the model, and
 * runs `check`. It throws at the first difference or problem.
 * @public
 */
export function runTreeCommands(
  tree: ScratchTree,
  commands: Iterable<TreeCommand>,
  options: TreeRunOptions = {},
): void {
  requireKnownOptions(options, ['invariant', 'picture']);
  const { invariant, picture } = options;
  if (picture !== undefined && picture !== 'svg' && picture !== 'dot')
    throw badOption('picture', "'svg' or 'dot'", picture);
  const model: TreeModel = [new Map(Array.from(tree.entries(), (entry) => [entry[0].toString(), entry]))];
  const trees = [tree];
  try {
    for (const command of commands) {
      if (!command.check(model)) continue;
      command.run(model, trees);
      const broken = invariant && trees.find((each) => invariant(each) === false);
      if (broken) throw mismatch(`the invariant does not hold for tree ${broken.id}`);
    }
    trees.forEach((each, index) => compareEntries(model[index], each));
    requireSound(trees[0]);
  } catch (error) {
    throw picture ? withPicture(error, trees[0], picture) : error;
  }
}

function withPicture(cause: unknown, tree: ScratchTree, format: PictureOptions['format']): BtrfsError {
  let picture: string;
  try {
    picture = tree.draw({ format });
  } catch (error) {
    picture = `The trees cannot be drawn: ${reasonOf(error)}`;
  }
  const code = cause instanceof BtrfsError ? cause.code : 'ERR_ASSERTION';
  return Object.assign(new BtrfsError(code, `${reasonOf(cause)}\n\n${picture}`, { cause }), { picture });
}
