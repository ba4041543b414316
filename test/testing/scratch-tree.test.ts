import { Key } from 'btrfs-ts/internals';
import { ScratchTree } from 'btrfs-ts/testing';
import { describe, expect, it, vi } from 'vitest';
import { treeRef } from '../../src/format/extent-item.js';
import { ScratchForest } from '../../src/testing/scratch/scratch-forest.js';
import { Cursor } from '../../src/tree/cursor.js';
import { noise } from '../support/volume.js';

const key = (n) => Key.of(1, 0, n);
const bytes = (...values) => Uint8Array.from(values);
const offsets = (entries) => Array.from(entries, ([{ offset }]) => offset);
const failsWith = (code) => expect.objectContaining({ code });

/** A tree of small nodes with the keys 0, 10, 20 and so on, and the engine's parts behind it. */
function filled(count) {
  const create = vi.spyOn(ScratchForest, 'create');
  const tree = ScratchTree.create({ nodeSize: 512 });
  for (let n = 0; n < count; n++) tree.set(key(10 * ((n * 7919) % count)), bytes(n));
  return { tree, forest: create.mock.results.at(-1).value };
}

it('has four levels with two thousand items, and one again without them', () => {
  const { tree } = filled(2000);
  expect(tree.shape()).toMatchObject({ height: 4, items: 2000, sharedBlocks: 0 });
  for (const [next] of tree.entries()) expect(tree.delete(next)).toBe(true);
  expect(tree.shape()).toEqual({ height: 1, blocks: 1, leaves: 1, items: 0, sharedBlocks: 0, fill: 0 });
  expect(tree.check()).toEqual([]);
});

it('takes any value under every type, also where btrfs would see an extent', () => {
  const tree = ScratchTree.create();
  const entries = Array.from({ length: 256 }, (_, type) => [
    new Key(-1, 7, type, -0x80000000, 1),
    new Uint8Array(noise(type % 2 ? type : 53, type)),
  ]);
  for (const entry of entries) tree.set(...entry);
  const snapshot = tree.snapshot();
  for (const [next] of entries) tree.set(next, bytes());
  tree.commit();
  tree.drop();
  expect([...snapshot.entries()]).toEqual(entries);
  expect(snapshot.get(new Key(0xffffffff, 7, 9, 0x80000000, 1))).toEqual(entries[9][1]);
  expect(snapshot.check()).toEqual([]);
});

it('shares every block with a snapshot, and then all but the changed path', () => {
  const { tree } = filled(2000);
  const snapshot = tree.snapshot();
  const { blocks, height } = tree.shape();
  expect(snapshot.shape()).toMatchObject({ blocks, sharedBlocks: blocks });
  expect(tree.check()).toEqual([]);
  snapshot.set(key(0), bytes(9));
  expect([tree.get(key(0)), snapshot.get(key(0))]).toEqual([bytes(0), bytes(9)]);
  expect(tree.shape().sharedBlocks).toBe(blocks - height);
  tree.drop();
  expect(snapshot.shape()).toMatchObject({ blocks, sharedBlocks: 0 });
  expect(snapshot.check()).toEqual([]);
});

it('copies values in and out', () => {
  const tree = ScratchTree.create();
  const value = bytes(1, 2);
  tree.set(key(0), value);
  for (const copy of [value, tree.get(key(0)), [...tree.entries()][0][1]]) copy.fill(7);
  expect(tree.get(key(0))).toEqual(bytes(1, 2));
});

it('gives a range with both ends, and follows changes beside the walk', () => {
  const { tree } = filled(300);
  expect(offsets(tree.entries({ from: key(15), to: key(40) }))).toEqual([20, 30, 40]);
  expect(offsets(tree.entries({ from: key(40), to: key(15) }))).toEqual([]);
  const seen = [];
  for (const [{ offset }] of tree.entries()) {
    seen.push(offset);
    if (offset % 10 !== 0) continue;
    tree.delete(key(offset + 10));
    tree.set(key(offset + 1), new Uint8Array(200));
    if (offset % 40 === 0) tree.delete(key(offset));
    if (offset % 500 === 0) tree.commit();
  }
  expect(seen).toEqual(Array.from({ length: 150 }, (_, n) => [20 * n, 20 * n + 1]).flat());
});

it('refuses bad input, and changes nothing', () => {
  const { tree } = filled(50);
  const before = [[...tree.entries()], tree.shape()];
  for (const n of [0, 5]) expect(() => tree.set(key(n), new Uint8Array(387))).toThrow(/EOVERFLOW.*387 bytes.*386/);
  expect(() => tree.set(key(0), 'text')).toThrow(failsWith('ERR_INVALID_ARG_TYPE'));
  expect(() => tree.delete(0)).toThrow(failsWith('ERR_INVALID_ARG_TYPE'));
  for (const bad of [Key.of(1, 256, 0), new Key(0.5, 0, 0, 0, 0)])
    expect(() => tree.get(bad)).toThrow(failsWith('EINVAL'));
  for (const nodeSize of [256, 1000, '128K'])
    expect(() => ScratchTree.create({ nodeSize })).toThrow(failsWith('EINVAL'));
  expect([[...tree.entries()], tree.shape()]).toEqual(before);
  tree.set(key(0), new Uint8Array(tree.maxValueSize));
  expect(tree.check()).toEqual([]);
});

it('refuses every call after a drop, and a walk that had begun', () => {
  const { tree } = filled(50);
  const walk = tree.entries();
  walk.next();
  tree.drop();
  expect(() => walk.next()).toThrow(failsWith('EBADF'));
  for (const call of ['set', 'get', 'delete', 'entries', 'snapshot', 'drop', 'commit', 'shape', 'check', 'draw']) {
    expect(() => tree[call](key(0), bytes()), call).toThrow(failsWith('EBADF'));
  }
});

it('holds memory for its contents, and not for its history', () => {
  const { tree, forest } = filled(500);
  let most = 0;
  for (let round = 0; round < 200; round++) {
    const snapshot = tree.snapshot();
    for (let n = 0; n < 500; n += 5) (round % 2 ? tree : snapshot).set(key(10 * n), bytes(round));
    snapshot.drop();
    most = Math.max(most, forest.store.cache.size);
  }
  expect(most * 512).toBeLessThan(5 << 20);
  tree.commit();
  const inUse = [...forest.trees, ...forest.spaceTrees].reduce((sum, { item }) => sum + item.bytesUsed, 0);
  expect(forest.store.cache.size * 512).toBe(inUse);
  expect(tree.check()).toEqual([]);
});

describe('check finds', () => {
  const queue = ({ space }, { address, level }, holder, count) =>
    space.delayed.queue(address, 512, level, treeRef(holder, count), holder);

  it.each([
    ['keys out of order', /out of order/, ([leaf]) => leaf.setKey(2, leaf.key(1))],
    ['a key beyond its bound', /but the next starts at/, ([leaf]) => leaf.setKey(leaf.count - 1, key(1e6))],
    ['data out of its place', /out of place/, ([leaf]) => leaf.view.setInt32(leaf.entryAt(1) + 21, 999, true)],
    ['an overfull block', /more than fit/, ([leaf]) => (leaf.count = 99)],
    ['an empty leaf', /is empty/, ([leaf]) => leaf.removeEntries(0, leaf.count)],
    ['a needless top', /only one child/, (path) => path.at(-1).removeEntries(1, path.at(-1).count)],
    ['a lost subtree', /blocks, but counts/, ([, node]) => node.removeEntries(1, 2)],
    ['a wrong parent key', /key that its parent gives/, ([, node]) => node.setKey(1, key(node.offset(1) - 1))],
    ['a freed block', /has been freed/, ([leaf], { store }) => store.forget(leaf)],
    ['a reference too many', /too many from tree 300/, ([leaf], forest) => queue(forest, leaf, 300, 1)],
    ['a lost reference', /lacks the backref/, ([leaf], forest) => queue(forest, leaf, 256, -1)],
    ['the drop of a reference that is not there', /cannot be run/, ([leaf], forest) => queue(forest, leaf, 300, -1)],
    ['a change in a sealed block', /since it was written/, ([leaf], _, tree) => (tree.commit(), leaf.data(0)[0]++)],
  ])('%s', (_, message, plant) => {
    const { tree, forest } = filled(400);
    expect(tree.check()).toEqual([]);
    const cursor = new Cursor([...forest.trees][0]);
    forest.read(cursor.seek(key(0)));
    plant(cursor.blocks, forest, tree);
    expect(tree.check().map((problem) => problem.message)).toContainEqual(expect.stringMatching(message));
  });

  it('a wrong count that only a snapshot shows', () => {
    const { tree, forest } = filled(400);
    const snapshot = tree.snapshot();
    queue(forest, [...forest.trees][1].item.top, snapshot.id, -1);
    expect(tree.check()).toContainEqual(expect.objectContaining({ kind: 'reference' }));
  });
});
