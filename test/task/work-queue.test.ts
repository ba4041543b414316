import fc from 'fast-check';
import { expect, it } from 'vitest';
import { WorkQueue } from '../../src/internals/work-queue.js';
import { awaited } from '../../src/task/future.js';
import { Scheduler } from '../../src/task/scheduler.js';
import { TaskQueueSet } from '../../src/task/task-queue-set.js';
import { holds } from '../support/property.js';

const turn = () => new Promise(setImmediate);

function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, wait: () => opened };
}

async function ticks(count) {
  for (let i = 0; i < count; i++) await undefined;
}

async function drainAll(set) {
  while (set.stats().some(({ depth }) => depth > 0)) await turn();
}

it('keeps to changing limits, and settles ordered items in order whatever fails', async () => {
  const limit = fc.integer({ min: 1, max: 5 });
  const fails = fc.constantFrom('', '', '', 'work', 'complete');
  const step = fc.record({ work: fc.nat(20), complete: fc.nat(5), pause: fc.nat(5), limit, threads: limit, fails });
  const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: 'max' }), async (steps) => {
    const set = new TaskQueueSet(new Scheduler(), 1);
    const queue = set.add({ name: 'ordered' });
    const [settled, violations] = [[], []];
    let [running, completing] = [0, 0];
    for (const [i, step] of steps.entries()) {
      queue.limit = step.limit;
      set.threads = step.threads;
      const work = async () => {
        if (++running > Math.min(queue.limit, set.threads)) violations.push(`${running} running`);
        await ticks(step.work);
        running--;
        if (step.fails === 'work') throw `work ${i}`;
        return i;
      };
      const complete = async (value) => {
        if (++completing > 1) violations.push('two completing');
        await ticks(step.complete);
        completing--;
        if (step.fails === 'complete') throw `complete ${i}`;
        return ` ${value}`;
      };
      const note = (outcome) => settled.push(outcome);
      queue
        .submitOrdered(
          () => awaited(work()),
          (value) => awaited(complete(value)),
        )
        .toPromise()
        .then(note, note);
      await ticks(step.pause);
    }
    await drainAll(set);
    expect(violations).toEqual([]);
    expect(settled).toEqual(steps.map(({ fails }, i) => `${fails} ${i}`));
  });
  await holds(property, 200);
});

it('starts more items as soon as its limit rises, and counts them', async () => {
  let now = 5;
  const queue = new WorkQueue({ name: 'q', limit: 1, now: () => now });
  const { open, wait } = gate();
  for (let i = 0; i < 4; i++) queue.submit(wait);
  queue.limit = 3;
  now = 12;
  expect(queue.stats()).toEqual({ name: 'q', depth: 4, active: 3, settled: 0, busyTime: 7 });
  open();
  await queue.drain();
  now = 100;
  expect(queue.stats()).toEqual({ name: 'q', depth: 0, active: 0, settled: 4, busyTime: 7 });
  expect(() => (queue.limit = 0)).toThrow(/limit of queue 'q' must be/);
});

it('holds many producers to its capacity, also if some then submit nothing', async () => {
  const queue = new WorkQueue({ name: 'q', limit: 2, capacity: 3 });
  let deepest = 0;
  const produce = async (_, i) => {
    await queue.ready();
    if (i % 10 > 4) return;
    queue.submit(turn);
    deepest = Math.max(deepest, queue.depth);
  };
  await Promise.all(Array.from({ length: 100 }, produce));
  await queue.drain();
  expect([deepest, queue.stats().settled]).toEqual([3, 50]);
});

it('cancels what has not started, and goes on working', async () => {
  const queue = new WorkQueue({ name: 'q', limit: 1 });
  const { open, wait } = gate();
  const items = [queue.submitOrdered(wait, () => 'ran'), queue.submitOrdered(wait, String), queue.submit(wait)];
  const outcomes = Promise.allSettled(items);
  queue.cancel('why');
  open();
  const aborted = { reason: { name: 'AbortError', cause: 'why' } };
  expect(await outcomes).toMatchObject([{ value: 'ran' }, aborted, aborted]);
  await expect(queue.submit(() => JSON.parse(''))).rejects.toThrow(SyntaxError);
  expect(await queue.submit(() => 1)).toBe(1);
});

it('runs a long chain of items that submit each other', async () => {
  const queue = new WorkQueue({ name: 'q' });
  const link = (left) => void queue.submit(() => left > 1 && link(left - 1));
  link(30_000);
  await queue.drain();
  expect(queue.stats().settled).toBe(30_000);
});

it('gives threads to the highest priority, and to equals in turn', async () => {
  const set = new TaskQueueSet(new Scheduler(), 1);
  const order = [];
  const priorities = { a: 0, b: 0, H: 1 };
  for (const [name, priority] of Object.entries(priorities)) {
    const queue = set.add({ name, priority, limit: 1 + (name !== 'H') });
    for (let i = 0; i < 3; i++) queue.submit(() => awaited(order.push(name)));
  }
  await drainAll(set);
  expect(order.join('')).toBe('aHHHababb');
});

it('lets an item that uses no thread wait for one that does', async () => {
  const set = new TaskQueueSet(new Scheduler(), 1);
  const [inner, outer] = [set.add({ name: 'inner' }), set.add({ name: 'outer', usesThreads: false })];
  outer.submit(function* () {
    yield* inner.submit(() => awaited(turn()));
    inner.submit(() => awaited(turn()));
  });
  await drainAll(set);
  expect(set.stats().map(({ settled }) => settled)).toEqual([2, 1]);
});
