import { checkInvariants, runTreeCommands, ScratchTree, treeCommands } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FIRST_KEY, Key, LAST_KEY } from '../../src/format/key.js';
import { ITEM_ENTRY_SIZE, maxItemSize } from '../../src/format/tree-block.js';
import { Cursor } from '../../src/tree/cursor.js';
import { Editor } from '../../src/tree/editor.js';
import { holds } from '../support/property.js';
import { asEditor } from '../support/tasks.js';
import { newVolume, noise } from '../support/volume.js';

/** Neither means anything to btrfs, so items can have any size and contents. */
const TREE = 100;
const TYPE = 253;
const LARGEST = maxItemSize(4096);
const RANKS = 2000;
const BYTES = noise(3 * LARGEST);

/** Keys in the order of their ranks, which use the sign bits of all four halves. */
function keyOf(rank) {
  const halves = [0, 1, 0x7fffffff, -0x80000000, -1];
  const half = (place) => halves[Math.floor(rank / place) % 5];
  return new Key(half(500), half(100), TYPE, half(20), ((rank % 20) * 0x0cccccc0) | 0);
}

const dataOf = (size, salt) => BYTES.subarray(salt % LARGEST, (salt % LARGEST) + size);
const rank = fc.nat(RANKS - 1);
const size = fc.oneof(fc.nat(40), fc.nat(LARGEST), fc.integer({ min: LARGEST - 30, max: LARGEST }));
const command = (name, fields = {}) => fc.record({ name: fc.constant(name), rank, ...fields });
const commands = fc.array(
  fc.oneof(
    command('put', { size }),
    command('fill', { size, count: fc.nat(400), step: fc.constantFrom(1, -1, 7) }),
    command('batch', { sizes: fc.array(fc.nat(300), { minLength: 1, maxLength: 10 }) }),
    command('splice', { size, offset: fc.nat(LARGEST) }),
    command('delete', { count: fc.nat(200), step: fc.constantFrom(1, -1, 3) }),
    command('deleteRange', { count: fc.nat(RANKS / 2) }),
    command('seek'),
    command('commit'),
  ),
  { minLength: 5, maxLength: 40, size: 'max' },
);

const series = ({ rank, count, step }) =>
  Array.from({ length: count }, (_, i) => (rank + 4 * RANKS + i * step) % RANKS);
const sortedRanks = (model) => [...model.keys()].sort((first, second) => first - second);

const ACTIONS = {
  *put(editor, model, { rank, size }) {
    model.set(rank, dataOf(size, rank));
    yield* editor.put(keyOf(rank), model.get(rank));
  },
  *fill(editor, model, command, writer) {
    for (const rank of series(command)) {
      yield* ACTIONS.put(editor, model, { rank, size: command.size });
      yield* writer.enforceBudgets();
    }
  },
  *batch(editor, model, { rank, sizes }) {
    const ranks = sizes.map((_, i) => rank + i);
    if (ranks.some((next) => model.has(next) || next >= RANKS)) return;
    yield* editor.insertBatch(ranks.map(keyOf), sizes);
    ranks.forEach((next, i) => model.set(next, Buffer.alloc(sizes[i])));
  },
  *splice(editor, model, { rank: near, size, offset }) {
    const rank = sortedRanks(model).find((other) => other >= near);
    if (rank === undefined) return;
    const old = model.get(rank);
    const change = size - old.length;
    const at = offset % (Math.min(size, old.length) + 1);
    yield* editor.seek(keyOf(rank));
    yield* editor.splice(at, change);
    const parts = [old.subarray(0, at), Buffer.alloc(Math.max(change, 0)), old.subarray(at - Math.min(change, 0))];
    model.set(rank, Buffer.concat(parts));
  },
  *delete(editor, model, command) {
    for (const rank of series(command)) if (model.delete(rank)) yield* editor.delete(keyOf(rank));
  },
  *deleteRange(editor, model, { rank, count }) {
    const last = Math.min(rank + count, RANKS - 1);
    yield* editor.deleteRange(keyOf(rank), keyOf(last));
    for (let next = rank; next <= last; next++) model.delete(next);
  },
  *seek(editor, model, { rank }) {
    const ranks = sortedRanks(model);
    const landed = (found) => (found ? editor.key : undefined);
    const keyOrNone = (found) => (found === undefined ? undefined : keyOf(found));
    expect(yield* editor.seek(keyOf(rank))).toBe(model.has(rank));
    expect(landed(yield* editor.seekAtLeast(keyOf(rank)))).toEqual(keyOrNone(ranks.find((other) => other >= rank)));
    expect(landed(yield* editor.seekAtMost(keyOf(rank)))).toEqual(keyOrNone(ranks.findLast((other) => other <= rank)));
  },
  commit: (_editor, _model, _command, writer) => writer.commit(),
};

function* expectEqual(tree, model) {
  const line = (key, data) => `${key} ${Buffer.from(data).toString('base64')}`;
  const expected = sortedRanks(model).map((rank) => line(keyOf(rank), model.get(rank)));
  const cursor = new Cursor(tree);
  const [forwards, backwards] = [[], []];
  for (let more = yield* cursor.seekAtLeast(FIRST_KEY); more; more = cursor.step() || (yield* cursor.nextLeaf())) {
    forwards.push(line(cursor.key, cursor.data));
  }
  for (
    let more = yield* cursor.seekAtMost(LAST_KEY);
    more;
    more = cursor.stepBack() || (yield* cursor.previousLeaf())
  ) {
    backwards.push(line(cursor.key, cursor.data));
  }
  expect(forwards).toEqual(expected);
  expect(backwards.reverse()).toEqual(expected);
}

/** Runs the task `work(writer, tree)` on a new tree of 4 KiB blocks, and has every block and reference checked. */
async function withTree(options, work) {
  const { fs, device } = await newVolume({ format: { nodeSize: '4K', metadata: 'single' }, options });
  await asEditor(fs, function* (writer) {
    yield* work(writer, yield* writer.forest.create(TREE));
  });
  await fs.unmount();
  expect(await checkInvariants(device)).toEqual([]);
}

it('behaves as a sorted map, with any keys, among snapshots that come and go', () => {
  let [tallest, mostShared] = [0, 0];
  const steps = fc.commands(treeCommands(fc), { maxCommands: 40, size: 'max' });
  const property = fc.property(steps, fc.constantFrom(512, 1024, 4096), (steps, nodeSize) => {
    const invariant = (tree) => {
      if (tallest >= 4 && mostShared >= 100) return;
      const { height, sharedBlocks } = tree.shape();
      [tallest, mostShared] = [Math.max(tallest, height), Math.max(mostShared, sharedBlocks)];
    };
    runTreeCommands(ScratchTree.create({ nodeSize }), steps, { invariant });
  });
  holds(property, 30);
  expect(tallest).toBeGreaterThanOrEqual(4);
  expect(mostShared).toBeGreaterThanOrEqual(100);
});

// What a scratch tree cannot reach: the editor's other calls, walking backwards, and blocks that leave the cache.
it('splices, inserts batches and deletes ranges, also in a cache that is too small', async () => {
  let tallest = 0;
  const property = fc.asyncProperty(commands, fc.boolean(), (list, smallCache) =>
    withTree(smallCache ? { cacheSize: 0 } : {}, function* (writer, tree) {
      const model = new Map();
      for (const command of list) {
        yield* ACTIONS[command.name](new Editor(tree), model, command, writer);
        tallest = Math.max(tallest, tree.item.top.level + 1);
      }
      yield* expectEqual(tree, model);
    }),
  );
  await holds(property, 30);
  expect(tallest).toBeGreaterThanOrEqual(3);
});

it('grows to four levels, and shrinks to one leaf again', async () => {
  await withTree({ cacheSize: '1M' }, function* (writer, tree) {
    const count = 14_000;
    const key = (n) => Key.of(1, TYPE, (n * 7919) % count);
    for (let n = 0; n < count; n++) {
      yield* new Editor(tree).insert(key(n), LARGEST);
      yield* writer.enforceBudgets();
    }
    expect(tree.item.top.level).toBe(3);
    yield* writer.commit();
    for (let n = count - 1; n > 0; n--) {
      yield* new Editor(tree).delete(key(n));
      yield* writer.enforceBudgets();
    }
    expect([tree.item.top.level, tree.item.bytesUsed]).toEqual([0, 4096]);
  });
});

it('fills its leaves when items come in order', async () => {
  await withTree({}, function* (_, tree) {
    for (let n = 0; n < 5000; n++) yield* new Editor(tree).insert(Key.of(1, TYPE, n), 100);
    expect((5000 * (100 + ITEM_ENTRY_SIZE)) / tree.item.bytesUsed).toBeGreaterThan(0.9);
  });
});

function* failureOf(work) {
  try {
    return yield* work();
  } catch (error) {
    return error;
  }
}

it('refuses an item that exists, is missing or cannot fit', async () => {
  await withTree({}, function* (_, tree) {
    const editor = new Editor(tree);
    yield* editor.insert(keyOf(1), 10);
    expect(yield* failureOf(() => editor.insert(keyOf(1), 10))).toMatchObject({ code: 'EUCLEAN' });
    expect(yield* failureOf(() => editor.delete(keyOf(2)))).toMatchObject({ code: 'EUCLEAN' });
    expect(yield* failureOf(() => editor.insert(keyOf(2), LARGEST + 1))).toMatchObject({ code: 'EOVERFLOW' });
    yield* expectEqual(tree, new Map([[1, Buffer.alloc(10)]]));
  });
});
