import { MemoryDevice, mkfs } from 'btrfs-ts';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { RangeSet } from '../../src/base/range-set.js';
import { DONE, orElse } from '../../src/task/task.js';
import { holds } from '../support/property.js';
import { asWriter, runOn } from '../support/tasks.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const SECTOR = 4096;
const NODE = 16_384;

const sectors = fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 6000 }));
const command = (weight, name, fields) => ({ weight, arbitrary: fc.record({ name: fc.constant(name), ...fields }) });
const commands = fc.array(
  fc.oneof(
    command(8, 'data', { sectors, least: sectors }),
    command(2, 'block'),
    command(4, 'free', { which: fc.nat(), sectors }),
    command(1, 'toggleReadOnly', { which: fc.nat() }),
  ),
  { minLength: 10, maxLength: 50, size: 'max' },
);

/** The model is one flag for each sector of each group: whether it is free. */
class Model {
  allocated = [];
  #flags = new Map();

  constructor(used) {
    this.used = used;
  }

  flagsOf(group) {
    if (!this.#flags.has(group)) {
      const flags = Buffer.alloc(group.length / SECTOR, 1);
      this.#flags.set(group, flags);
      for (const range of [...this.used, ...group.excluded.ranges()]) this.slice(group, range).fill(0);
    }
    return this.#flags.get(group);
  }

  slice(group, { start, end }) {
    const index = (address) => Math.max(address - group.start, 0) / SECTOR;
    return this.flagsOf(group).subarray(index(start), index(end));
  }

  freeRanges(group) {
    const [flags, ranges] = [this.flagsOf(group), []];
    for (let from = flags.indexOf(1), to; from >= 0; from = flags.indexOf(1, to)) {
      to = flags.includes(0, from) ? flags.indexOf(0, from) : flags.length;
      ranges.push({ start: group.start + from * SECTOR, end: group.start + to * SECTOR });
    }
    return ranges;
  }

  take(pool, range) {
    const group = pool.groups.find(({ start, end }) => start <= range.start && range.end <= end);
    expect([group.readOnly, range.start % SECTOR, this.slice(group, range).includes(0)]).toEqual([false, 0, false]);
    this.slice(group, range).fill(0);
    this.allocated.push({ group, ...range });
    return group;
  }

  /** The longest piece that a pool could give. */
  longest(pool, alignment) {
    const lengths = (group) =>
      this.freeRanges(group).map(({ start, end }) => end - start - ((group.start - start) & (alignment - 1)));
    return Math.max(0, ...pool.groups.filter(({ readOnly }) => !readOnly).flatMap(lengths));
  }
}

const ACTIONS = {
  *data({ allocator, groups: { data } }, model, step, seen) {
    const [length, least] = [step.sectors * SECTOR, Math.min(step.least, step.sectors) * SECTOR];
    const longest = model.longest(data, SECTOR);
    const range = yield* orElse(allocator.allocateData(data, length, least), ({ code }) => code);
    if (range === 'ENOSPC') {
      seen.add('refused');
      return expect(model.longest(data, SECTOR)).toBeLessThan(least);
    }
    model.take(data, range);
    const got = range.end - range.start;
    seen.add(got === length ? 'whole' : 'part');
    expect(got).toBeLessThanOrEqual(length);
    expect(got).toBeGreaterThanOrEqual(longest >= length ? length : least);
  },
  *block({ allocator, groups: { metadata } }, model) {
    const start = yield* allocator.allocateBlock(metadata);
    if (start === undefined) return expect(model.longest(metadata, NODE)).toBeLessThan(NODE);
    expect((start - model.take(metadata, { start, end: start + NODE }).start) % NODE).toBe(0);
  },
  free({ groups }, model, step) {
    if (model.allocated.length === 0) return;
    const [{ group, start, end }] = model.allocated.splice(step.which % model.allocated.length, 1);
    const [freed, cut] = [new RangeSet(), Math.min(end, start + step.sectors * SECTOR)];
    if (cut < end) model.allocated.push({ group, start: cut, end });
    freed.add(start, cut);
    groups.giveBack(freed);
    model.slice(group, { start, end: cut }).fill(1);
  },
  toggleReadOnly({ groups }, _, { which }) {
    const group = groups.within()[which % groups.within().length];
    group.setReadOnly(!group.readOnly);
  },
};

function expectCounts({ groups }, model) {
  for (const pool of groups.pools) {
    let offered = 0;
    for (const group of pool.groups) {
      const free = model.freeRanges(group);
      const size = free.reduce((total, { start, end }) => total + end - start, 0);
      expect(group.available).toBe(size);
      if (group.free) expect(group.free.ranges()).toEqual(free);
      if (!group.readOnly) offered += size;
    }
    expect(pool.available).toBe(offered);
  }
}

/** Goes back to the last commit, with no group's free ranges in memory. */
function* startAfresh(transactions) {
  yield* transactions.discardUncommitted();
  yield* transactions.makeWritable();
}

it.each([true, false])('gives only free space, and all of it (free-space tree: %s)', async (freeSpaceTree) => {
  const device = new MemoryDevice('96M');
  await mkfs(device, { nodeSize: NODE, features: { freeSpaceTree, blockGroupTree: freeSpaceTree } });
  const fs = await mountForTest(device);
  for (let n = 0; n < 30; n++) await fs.writeFile(`/${n}`, noise((n + 1) * SECTOR));
  await fs.sync();
  for (let n = 0; n < 30; n += 2) await fs.unlink(`/${n}`);
  await fs.sync();
  const used = (await fs.backrefs.extents().toArray()).map(({ address, length }) => ({
    start: address,
    end: address + length,
  }));

  const seen = new Set();
  const property = fc.asyncProperty(commands, async (list) => {
    await asWriter(fs, function* ({ space }) {
      const model = new Model(used);
      for (const step of list) {
        yield* ACTIONS[step.name](space, model, step, seen) ?? DONE;
        expectCounts(space, model);
      }
    }).finally(() => runOn(fs, startAfresh(contextOf(fs).mount.transactions)));
  });
  await holds(property, 40);
  expect([...seen].sort()).toEqual(['part', 'refused', 'whole']);
  await finish(fs, device);
});
