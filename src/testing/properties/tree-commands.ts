import { bytesEqual } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { FIRST_KEY, Key, LAST_KEY } from '../../format/key.js';
import type { ScratchTree } from '../scratch/scratch-tree.js';
import { arbitraries, noise, valueSize } from './arbitraries.js';
import { type Arbitrary, type Command, type FastCheck, generatorsOf, mismatch } from './fast-check.js';

/** What each tree that has not been dropped should hold, by the text of its keys. It begins as `[new Map()]`. @public */
export type TreeModel = Map<string, [Key, Uint8Array]>[];

/** A step on a list of trees, which begins as one empty tree, and on their model. @public */
export type TreeCommand = Command<TreeModel, ScratchTree[], void>;

type Contents = TreeModel[number];

const MOST_TREES = 6;
/** Sizes are drawn for the smallest nodes, and those in the upper half count back from the tree's own limit. */
const DRAWN_SIZES = 386;
const PROBLEMS_IN_MESSAGE = 20;

function sorted(contents: Contents, from: Key, to: Key): [Key, Uint8Array][] {
  const within = [...contents.values()].filter(([key]) => key.compare(from) >= 0 && key.compare(to) <= 0);
  return within.sort(([first], [second]) => first.compare(second));
}

/** Throws unless a range of the tree is as the model has it. */
export function compareEntries(contents: Contents, tree: ScratchTree, from = FIRST_KEY, to = LAST_KEY): void {
  const expected = sorted(contents, from, to);
  let index = 0;
  for (const [key, value] of tree.entries({ from, to })) {
    const wanted = expected.at(index++);
    const order = wanted ? key.compare(wanted[0]) : -1;
    if (order < 0) throw mismatch(`tree ${tree.id} has the key ${key.toString()}, and should not`);
    if (order > 0) throw mismatch(`tree ${tree.id} lacks the key ${wanted?.[0].toString()}`);
    compareValue(tree, key, value, wanted?.[1]);
  }
  if (index < expected.length) throw mismatch(`tree ${tree.id} lacks the key ${expected[index][0].toString()}`);
}

/** Throws what `check` finds. */
export function requireSound(tree: ScratchTree): void {
  const problems = tree.check();
  const lines = problems.slice(0, PROBLEMS_IN_MESSAGE).map(({ kind, message }) => `\n  ${kind}: ${message}`);
  if (lines.length > 0)
    throw new BtrfsError('EUCLEAN', `the trees have ${problems.length} problem(s):${lines.join('')}`);
}

function compareValue(
  tree: ScratchTree,
  key: Key,
  found: Uint8Array | undefined,
  wanted: Uint8Array | undefined,
): void {
  if (found && wanted ? bytesEqual(found, wanted) : found === wanted) return;
  const describe = (value: Uint8Array | undefined): string => (value ? `${value.length} bytes` : 'nothing');
  const difference =
    found?.length === wanted?.length ? 'the wrong bytes' : `${describe(found)}, not ${describe(wanted)},`;
  throw mismatch(`tree ${tree.id} has ${difference} under the key ${key.toString()}`);
}

function set(contents: Contents, tree: ScratchTree, key: Key, size: number): void {
  const value = noise(size, key.offsetLow + contents.size);
  tree.set(key, value);
  contents.set(key.toString(), [key, value]);
}

function remove(contents: Contents, tree: ScratchTree, key: Key): void {
  const wasThere = contents.delete(key.toString());
  if (tree.delete(key) !== wasThere) throw mismatch(`in tree ${tree.id}, deleting ${key.toString()} gave ${!wasThere}`);
}

function keyAfter({ objectIdHigh, objectIdLow, type, offsetHigh, offsetLow }: Key, distance: number): Key {
  return new Key(objectIdHigh, objectIdLow, type, offsetHigh, (offsetLow + distance) | 0);
}

/** A step on one tree. Any `place` names one, so that a step still applies when shrinking has removed a snapshot. */
class TreeStep implements TreeCommand {
  /** Known once it has run. */
  #tree: ScratchTree | undefined = undefined;

  constructor(
    private readonly place: number,
    private readonly describe: (sizeOf: (drawn: number) => number) => string,
    private readonly act: (step: StepTarget) => void,
    readonly check: (model: Readonly<TreeModel>) => boolean = () => true,
  ) {}

  run(model: TreeModel, trees: ScratchTree[]): void {
    const index = this.place % trees.length;
    this.#tree = trees[index];
    this.act({ model, trees, index, contents: model[index], tree: trees[index], sizeOf: this.sizeOf });
  }

  toString(): string {
    return `${this.#tree ? `tree ${this.#tree.id}` : 'a tree'}: ${this.describe(this.sizeOf)}`;
  }

  private readonly sizeOf = (drawn: number): number =>
    drawn <= DRAWN_SIZES / 2 || !this.#tree ? drawn : this.#tree.maxValueSize - (DRAWN_SIZES - drawn);
}

interface StepTarget {
  readonly model: TreeModel;
  readonly trees: ScratchTree[];
  readonly index: number;
  readonly contents: Contents;
  readonly tree: ScratchTree;
  sizeOf(drawn: number): number;
}

/**
 * The steps for `fc.commands`: set, delete and read one key or hundreds, snapshot, drop, commit and check. They suit a
 * `ScratchTree` of any node size.
 * @public
 */
export function treeCommands(fastCheck: FastCheck): Arbitrary<TreeCommand>[] {
  const fc = generatorsOf(fastCheck);
  const key = arbitraries(fastCheck).key();
  const place = fc.nat(MOST_TREES - 1);
  const size = valueSize(fc, DRAWN_SIZES);
  const count = fc.integer({ min: 1, max: 400 });
  const plain = (name: string, act: (step: StepTarget) => void, check?: TreeCommand['check']): Arbitrary<TreeCommand> =>
    place.map<TreeCommand>((at) => new TreeStep(at, () => name, act, check));

  const setOne = fc.tuple(place, key, size).map<TreeCommand>(
    ([at, key, size]) =>
      new TreeStep(
        at,
        (sizeOf) => `set ${key.toString()} to ${sizeOf(size)} bytes`,
        ({ contents, tree, sizeOf }) => set(contents, tree, key, sizeOf(size)),
      ),
  );
  const setMany = fc.tuple(place, key, size, count, fc.constantFrom(1, -1, 7)).map<TreeCommand>(
    ([at, key, size, count, stride]) =>
      new TreeStep(
        at,
        (sizeOf) => `set ${count} keys from ${key.toString()}, in steps of ${stride}, to ${sizeOf(size)} bytes`,
        ({ contents, tree, sizeOf }) => {
          for (let n = 0; n < count; n++) set(contents, tree, keyAfter(key, n * stride), sizeOf(size));
        },
      ),
  );
  const deleteOne = fc.tuple(place, key).map<TreeCommand>(
    ([at, key]) =>
      new TreeStep(
        at,
        () => `delete ${key.toString()}`,
        ({ contents, tree }) => remove(contents, tree, key),
      ),
  );
  const deleteMany = fc.tuple(place, key, count, fc.constantFrom(1, 2)).map<TreeCommand>(
    ([at, key, count, stride]) =>
      new TreeStep(
        at,
        () => `delete up to ${count} of its keys from ${key.toString()}, in steps of ${stride}`,
        ({ contents, tree }) => {
          const doomed = sorted(contents, key, LAST_KEY).filter((_, index) => index % stride === 0);
          for (const [next] of doomed.slice(0, count)) remove(contents, tree, next);
        },
      ),
  );
  const get = fc.tuple(place, key).map<TreeCommand>(
    ([at, key]) =>
      new TreeStep(
        at,
        () => `get ${key.toString()}`,
        ({ contents, tree }) => compareValue(tree, key, tree.get(key), contents.get(key.toString())?.[1]),
      ),
  );
  const entries = fc.tuple(place, key, key).map<TreeCommand>(([at, ...ends]) => {
    const [from, to] = ends.sort((first, second) => first.compare(second));
    const describe = (): string => `entries from ${from.toString()} to ${to.toString()}`;
    return new TreeStep(at, describe, ({ contents, tree }) => compareEntries(contents, tree, from, to));
  });
  const snapshot = plain(
    'snapshot',
    ({ model, trees, contents, tree }) => {
      trees.push(tree.snapshot());
      model.push(new Map(contents));
    },
    (model) => model.length < MOST_TREES,
  );
  const drop = plain(
    'drop',
    ({ model, trees, index, tree }) => {
      tree.drop();
      trees.splice(index, 1);
      model.splice(index, 1);
    },
    (model) => model.length > 1,
  );
  const commit = plain('commit', ({ tree }) => tree.commit());
  const check = plain('check', ({ tree }) => requireSound(tree));
  // One that is listed twice is drawn twice as often.
  return [setOne, setMany, setMany, deleteOne, deleteMany, get, entries, snapshot, snapshot, drop, commit, check];
}
