import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import {
  arbitraries,
  runTreeCommands,
  runVolumeCommands,
  ScratchTree,
  treeCommands,
  volumeCommands,
} from 'btrfs-ts/testing';
import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { nameHash } from '../../src/format/dir-item.js';
import { Ledger } from '../../src/space/ledger.js';
import { holds, seed } from '../support/property.js';

const any = arbitraries(fc);
const stepsOf = ({ counterexample }) => Array.from(counterexample[0], String);
const treeProperty = (options) =>
  fc.property(fc.commands(treeCommands(fc)), (steps) =>
    runTreeCommands(ScratchTree.create({ nodeSize: 512 }), steps, options),
  );

it('draws keys that repeat and keys at the extremes, and sizes at the edges', () => {
  const keys = fc.sample(any.key(), { seed, numRuns: 500 });
  expect(new Set(keys.map(String)).size).toBeLessThan(450);
  expect(keys).toContainEqual(expect.objectContaining({ objectIdHigh: -1, offsetLow: -0x80000000 }));
  expect(fc.sample(any.size(), { seed, numRuns: 1000 })).toEqual(
    expect.arrayContaining([0, 2048, 2049, 4095, 4096, 4097]),
  );
  const lengths = fc.sample(any.value(100), { seed, numRuns: 500 }).map(({ length }) => length);
  expect([Math.min(...lengths), Math.max(...lengths)]).toEqual([0, 100]);
});

it('draws different names with one hash', () => {
  const hashOf = (name) => nameHash(Buffer.from(name));
  holds(
    fc.property(
      any.collidingNames(),
      (names) => new Set(names).size === names.length && new Set(names.map(hashOf)).size === 1,
    ),
  );
});

it('draws options that mkfs and mount accept', () =>
  holds(
    fc.asyncProperty(any.mkfsOptions(), any.mountOptions(), async (format, options) => {
      const device = new MemoryDevice('64M');
      await mkfs(device, format);
      await (await mount(device, options)).unmount();
    }),
    15,
  ));

it('refuses what is not fast-check', () => {
  expect(() => treeCommands(undefined)).toThrow(/import fc from 'fast-check'/);
});

it('shrinks a ledger that forgets about sharing to a few steps, and draws the trees', () => {
  vi.spyOn(Ledger.prototype, 'replaceMaybeShared').mockImplementation(function* (tree, original) {
    yield* [];
    this.release(tree, original);
  });
  const result = fc.check(treeProperty({ picture: 'dot' }), { seed });
  expect(stepsOf(result).length).toBeLessThanOrEqual(3);
  expect(stepsOf(result)).toContain('tree 256: snapshot');
  expect(result.errorInstance.picture).toMatch(/^digraph/);
  expect(result.errorInstance.message).toContain(result.errorInstance.picture);
});

it('finds a tree that loses a write', () => {
  const { set } = ScratchTree.prototype;
  vi.spyOn(ScratchTree.prototype, 'set').mockImplementation(function (key, value) {
    if (value.length < this.maxValueSize) set.call(this, key, value);
  });
  const result = fc.check(treeProperty(), { seed });
  // fast-check never removes the last step that ran.
  expect(stepsOf(result).length).toBeLessThanOrEqual(2);
  expect(stepsOf(result)[0]).toMatch(/^tree 256: set .*\(0 0 0\).* to 386 bytes$/);
});

it("shrinks the breach of a user's invariant", () => {
  const result = fc.check(treeProperty({ invariant: (tree) => tree.shape().height < 2 }), { seed });
  expect(stepsOf(result)).toHaveLength(1);
});

it('shrinks a volume that cuts files wrongly to a few steps', async () => {
  const invariant = (fs) => {
    const { truncate } = fs;
    fs.truncate = (path, length) => truncate(path, length | 1);
  };
  const steps = fc.commands(volumeCommands(fc), { maxCommands: 6 });
  const result = await fc.check(
    fc.asyncProperty(steps, (steps) => runVolumeCommands(steps, { invariant })),
    { seed },
  );
  expect(stepsOf(result).length).toBeLessThanOrEqual(3);
  expect(stepsOf(result)[1]).toMatch(/^truncate/);
  expect(result.errorInstance.message).toMatch(/has \d+ bytes, not \d+/);
});
