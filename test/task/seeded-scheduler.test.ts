import { expect, it } from 'vitest';
import { ReadWriteLock } from '../../src/task/locks.js';
import { pace } from '../../src/task/scheduler.js';
import { SeededScheduler } from '../../src/task/seeded-scheduler.js';

const SEEDS = Array.from({ length: 12 }, (_, i) => i + 1);

/** The order in which three tasks take their steps, with blocking calls among them if the mount is synchronous. */
async function orderOf(seed, synchronous) {
  const [scheduler, lock, order] = [new SeededScheduler(seed, synchronous), new ReadWriteLock(), []];
  function* work(name, steps) {
    for (let step = 0; step < steps; step++) {
      yield* step % 10 === 9 ? scheduler.sleep(1) : pace();
      yield* lock.lock();
      order.push(name);
      yield* scheduler.interleave();
      order.push(name);
      lock.unlock();
    }
  }
  const running = Promise.all([...'abc'].map((name) => scheduler.run(work(name, 30))));
  for (let i = 0; synchronous && i < 5; i++) {
    await scheduler.run(scheduler.nextTurn());
    scheduler.block(work('B', 1));
  }
  await running;
  return order.join('');
}

it.each([false, true])('has one order for each seed, and another for the next (synchronous: %s)', async (blocks) => {
  const orders = [];
  for (const seed of SEEDS) orders.push(await orderOf(seed, blocks));
  expect(await Promise.all(SEEDS.map((seed) => orderOf(seed, blocks)))).toEqual(orders);
  expect(new Set(orders).size).toBeGreaterThan(SEEDS.length / 2);
  for (const order of orders) expect(order).toMatch(blocks ? /^(aa|bb|cc|BB){95}$/ : /^(aa|bb|cc){90}$/);
});

it('fires timers by a simulated clock, which stands still while the thread is busy', async () => {
  const [scheduler, fired] = [new SeededScheduler(1), []];
  const start = (delay) => scheduler.startTimer(() => fired.push([delay, scheduler.now()]), delay);
  const [, cancel] = [30, 20, 10].map(start);
  cancel();
  for (const until = performance.now() + 40; performance.now() < until;);
  expect(scheduler.now()).toBe(0);
  await scheduler.run(scheduler.sleep(50));
  expect(fired).toEqual([
    [10, 10],
    [30, 30],
  ]);
  expect(Math.floor(scheduler.now())).toBe(50);
});
