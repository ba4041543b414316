import fc from 'fast-check';
import { expect, it } from 'vitest';
import { dataRef, sharedRef } from '../../src/format/extent-item.js';
import { DATA_LEVEL, DelayedRefs } from '../../src/space/delayed-refs.js';
import { holds } from '../support/property.js';

const LENGTH = 8192;
/** Some are equal in their low 32 bits, and some sort otherwise as text. */
const ADDRESSES = [8192, 16_384, 106_496, 2 ** 32 + 8192, 2 ** 44 + 8192];
/** Each differs from the first in one field. */
const HOLDERS = [
  (count) => dataRef(5, 0, 0, count),
  (count) => dataRef(256, 0, 0, count),
  (count) => dataRef(5, 257, 0, count),
  (count) => dataRef(5, 0, -4096, count),
  (count) => sharedRef(true, 5, count),
];

const address = fc.constantFrom(...ADDRESSES);
const command = (weight, name, fields) => ({ weight, arbitrary: fc.record({ name: fc.constant(name), ...fields }) });
const commands = fc.array(
  fc.oneof(
    command(8, 'queue', { address, holder: fc.nat(HOLDERS.length - 1), count: fc.constantFrom(-2, -1, 1, 2) }),
    command(1, 'create', { address }),
    command(1, 'take', { address }),
    command(1, 'within', {
      address,
      before: fc.constantFrom(0, 1, LENGTH),
      length: fc.constantFrom(1, LENGTH, 2 ** 45),
    }),
  ),
  { maxLength: 60, size: 'max' },
);

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const lines = (refs) => refs.map((ref) => JSON.stringify(ref)).sort();

function entryOf(model, address) {
  if (!model.has(address)) model.set(address, { created: false, counts: HOLDERS.map(() => 0) });
  return model.get(address);
}

const ACTIONS = {
  queue(delayed, model, { address, holder, count }) {
    delayed.queue(address, LENGTH, DATA_LEVEL, HOLDERS[holder](count), 5);
    entryOf(model, address).counts[holder] += count;
  },
  create(delayed, model, { address }) {
    delayed.headOf(address, LENGTH, DATA_LEVEL).created = entryOf(model, address).created = true;
  },
  take(delayed, model, { address }) {
    const head = delayed.find(address);
    expect(head !== undefined).toBe(model.delete(address));
    if (head) expect([delayed.take(head), delayed.take(head)]).toEqual([true, false]);
  },
  within(delayed, model, { address, before, length }) {
    const [start, end] = [address - before, address - before + length];
    const inUse = ADDRESSES.filter((at) => model.get(at)?.created && sum(model.get(at).counts) > 0);
    const found = delayed.createdWithin(start, end).map((head) => head.address);
    expect(found).toEqual(inUse.filter((at) => at < end && start < at + LENGTH));
  },
};

it('keeps the sum of the changes of each holder, with the extents in address order', () => {
  const property = fc.property(commands, (list) => {
    const [delayed, model, observed] = [new DelayedRefs(), new Map(), []];
    delayed.observers.push((head, { count }) => observed.push([head.address, count]));
    for (const step of list) ACTIONS[step.name](delayed, model, step);

    const expected = ADDRESSES.filter((at) => model.has(at)).map((at) => {
      const { counts } = model.get(at);
      return [at, sum(counts), lines(counts.flatMap((count, holder) => (count ? [HOLDERS[holder](count)] : [])))];
    });
    expect(delayed.inOrder().map((head) => [head.address, head.change, lines(head.refs)])).toEqual(expected);
    expect([delayed.size, delayed.empty]).toEqual([sum(expected.map(([, , refs]) => refs.length)), model.size === 0]);
    expect(observed).toEqual(list.filter(({ name }) => name === 'queue').map((step) => [step.address, step.count]));
  });
  holds(property, 1000);
});

it('leaves alone a newer head at the address of one that was taken', () => {
  const delayed = new DelayedRefs();
  const old = delayed.queue(8192, LENGTH, DATA_LEVEL, HOLDERS[0](1), 5);
  delayed.take(old);
  const newer = delayed.queue(8192, LENGTH, DATA_LEVEL, HOLDERS[0](-1), 5);
  expect([delayed.take(old), delayed.size, delayed.inOrder()]).toEqual([false, 1, [newer]]);
});

it.each([
  ['holders of one extent', 256, () => 8192],
  ['extents', 32_768, (n) => n * LENGTH],
])('is full with too many %s', (_, most, addressOf) => {
  const delayed = new DelayedRefs();
  const add = (n) => delayed.queue(addressOf(n), LENGTH, DATA_LEVEL, dataRef(5, n, 0, 1), 5);
  for (let n = 0; n < most; n++) add(n);
  expect(delayed.full).toBe(false);
  add(most);
  expect(delayed.full).toBe(true);
  for (const head of delayed.inOrder()) delayed.take(head);
  expect(delayed.full).toBe(false);
});
