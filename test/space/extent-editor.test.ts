import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ItemType } from '../../src/format/constants.js';
import * as format from '../../src/format/extent-item.js';
import { FIRST_KEY, LAST_KEY } from '../../src/format/key.js';
import { DATA_LEVEL, RefHead } from '../../src/space/delayed-refs.js';
import { ExtentEditor } from '../../src/space/extent-editor.js';
import { orElse } from '../../src/task/task.js';
import { scan } from '../../src/tree/cursor.js';
import { holds } from '../support/property.js';
import { asEditor } from '../support/tasks.js';
import { newVolume } from '../support/volume.js';

const NODE = 4096;
const GENERATION = 77;
const HOLDERS = 48;
const HEADS = [DATA_LEVEL, 0, DATA_LEVEL, 1].map((level, i) => new RefHead(2 ** 32 + (i - 1) * NODE, NODE, level));

/** Some holders are equal in their low 32 bits. */
function refOf({ level }, holder, count) {
  const id = 256 + (holder >> 2) + (holder & 2) * 2 ** 31;
  if (holder & 1) return format.sharedRef(level === DATA_LEVEL, id * NODE, count);
  return level === DATA_LEVEL ? format.dataRef(id, 257, (holder - 8) * NODE, count) : format.treeRef(id, count);
}

/** Each sets the counts of a run of holders of one extent. */
const steps = fc.array(
  fc.record({
    head: fc.constantFrom(...HEADS),
    first: fc.nat(HOLDERS - 1),
    length: fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: HOLDERS }), fc.constant(HOLDERS)),
    count: fc.constantFrom(0, 0, 1, 1, 3),
    together: fc.boolean(),
  }),
  { minLength: 4, maxLength: 16, size: 'max' },
);

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const lines = (refs) =>
  refs.map(({ type, holder, inode, offset, count }) => [type, holder, inode, offset, count].join());

function* readExtents(tree) {
  const extents = new Map();
  yield* scan(tree, FIRST_KEY, LAST_KEY, (leaf, slot) => {
    const [{ view }, address, type, start] = [leaf, leaf.objectId(slot), leaf.type(slot), leaf.dataAt(slot)];
    if (!format.isExtentItem(type)) {
      return void extents.get(address).keyed.push(format.readKeyedRef(view, start, type, leaf.offset(slot)));
    }
    const [size, inline] = [leaf.data(slot).length, []];
    for (let at = format.inlineRefsStart(view, start, type); at < start + size;) {
      inline.push(format.readInlineRef(view, at));
      at += format.inlineRefSize(inline.at(-1).type);
    }
    extents.set(address, { type, size, count: format.readRefCount(view, start), inline, keyed: [] });
  });
  return extents;
}

/** Applies the changes as a commit does: adds first, and several at once where that can be done. */
function* apply(editor, counts, { head, first, length, count, together }) {
  const isNew = sum(counts) === 0;
  const wanted = head.level === DATA_LEVEL ? count : Math.min(count, 1);
  const changes = [];
  for (let i = first; i < first + length; i++) {
    const holder = i % HOLDERS;
    if (counts[holder] !== wanted) changes.push(refOf(head, holder, wanted - counts[holder]));
    counts[holder] = wanted;
  }
  changes.sort((one, other) => other.count - one.count);
  if (isNew && changes.length > 0) yield* editor.create(head, changes.shift(), GENERATION);
  if (changes.length === 0) return;
  let freed = together && (yield* editor.changeInline(head, changes));
  if (freed === false) for (const change of changes) freed = yield* editor.change(head, change);
  expect(freed).toBe(sum(counts) === 0 ? GENERATION : undefined);
}

function expectExtent(extent, head, counts, skinny) {
  if (sum(counts) === 0) return expect(extent).toBeUndefined();
  const { type, size, count, inline, keyed } = extent;
  const expected = counts.flatMap((held, holder) => (held > 0 ? [refOf(head, holder, held)] : []));
  expect(lines([...inline, ...keyed]).sort()).toEqual(lines(expected).sort());
  expect([type, count]).toEqual([
    skinny && head.level !== DATA_LEVEL ? ItemType.METADATA_ITEM : ItemType.EXTENT_ITEM,
    sum(counts),
  ]);
  expect(size).toBeLessThan(format.maxExtentItemSize(NODE));
  // Types rise, and within a type the offsets of the keys fall.
  const order = (one, other) => one.type - other.type || format.backrefKey(0, other).compare(format.backrefKey(0, one));
  expect(lines(inline)).toEqual(lines(inline.toSorted(order)));
}

/** Gives a way to run the task `work(editor, tree)` on an empty tree, which no commit ever sees. */
async function scratchTrees(skinnyMetadata) {
  const { fs } = await newVolume({ format: { nodeSize: NODE, features: { skinnyMetadata } } });
  async function withEditor(work) {
    const tx = await fs.begin();
    try {
      await asEditor(tx, function* ({ forest }) {
        const tree = yield* forest.create(100);
        yield* work(new ExtentEditor(tree), tree);
      });
    } finally {
      await tx.rollback();
    }
  }
  return { fs, withEditor };
}

it.each([true, false])('lists each holder once, inline in order or keyed (skinny metadata: %s)', async (skinny) => {
  const { fs, withEditor } = await scratchTrees(skinny);
  const keyedTypes = new Set();
  const property = fc.asyncProperty(steps, (list) =>
    withEditor(function* (editor, tree) {
      const model = new Map(HEADS.map((head) => [head, Array(HOLDERS).fill(0)]));
      for (const step of list) {
        yield* apply(editor, model.get(step.head), step);
        const extents = yield* readExtents(tree);
        for (const [head, counts] of model) expectExtent(extents.get(head.address), head, counts, skinny);
        for (const { type } of extents.get(step.head.address)?.keyed ?? []) keyedTypes.add(type);
      }
    }),
  );
  await holds(property, 60);
  expect(keyedTypes.size).toBe(4);
  await fs.unmount();
});

it.each([
  ['a drop by a stranger', HEADS[0], 4, -1],
  ['a drop too many', HEADS[0], 0, -2],
  ['a second reference of one holder to a block', HEADS[1], 0, 1],
])('refuses %s', async (_, head, holder, count) => {
  const { fs, withEditor } = await scratchTrees(true);
  const ways = [(editor, ref) => editor.change(head, ref), (editor, ref) => editor.changeInline(head, [ref])];
  for (const change of ways) {
    await withEditor(function* (editor) {
      yield* editor.create(head, refOf(head, 0, 1), GENERATION);
      expect(yield* orElse(change(editor, refOf(head, holder, count)), String)).toMatch(/do not match its backrefs/);
    });
  }
  await fs.unmount();
});
