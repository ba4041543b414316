import { setImmediate as turn } from 'node:timers/promises';
import { inflateSync } from 'node:zlib';
import { expect, it, vi } from 'vitest';
import { all } from '../../src/task/concurrency.js';
import { answer, READY } from '../../src/task/pool/messages.js';
import { Scheduler } from '../../src/task/scheduler.js';
import { SeededScheduler } from '../../src/task/seeded-scheduler.js';
import { useFakeTimers } from '../support/fake-timers.js';
import { fakeWorkers, makePool } from './pools.js';

const ZLIB = { compression: { name: 'zlib', level: 3 }, sectorSize: 4096 };
const texts = (count, name) => Array.from({ length: count }, (_, i) => Buffer.alloc(128 * 1024, `${name} ${i}. `));

function* compressAndJudge(pool, inputs) {
  const results = yield* all(inputs.map((input) => pool.tasks.compress(input, ZLIB)));
  expect(results.map(({ compressed }, i) => inflateSync(compressed).equals(inputs[i]))).not.toContain(false);
}

it('a blocking call waits for real workers, also for what other tasks have sent them', async () => {
  const scheduler = new Scheduler(true);
  const pool = makePool(1, undefined, scheduler);
  await pool.warmUp();
  const earlier = scheduler.run(compressAndJudge(pool, texts(8, 'earlier')));
  await Promise.resolve();
  scheduler.block(compressAndJudge(pool, texts(12, 'blocking')));
  expect(pool.stats()).toMatchObject({ inline: 0, threaded: 20, deaths: 0 });
  await earlier;
});

it('a blocking call works by itself while no worker has started', () => {
  const scheduler = new Scheduler(true);
  const pool = makePool(2, fakeWorkers(), scheduler);
  scheduler.block(compressAndJudge(pool, texts(20, 'blocking')));
  expect(pool.stats()).toMatchObject({ inline: 20, threaded: 0 });
  scheduler.block(pool.tasks.close());
  expect(pool.stats().threads).toBe(0);
});

it.each([
  ['stays silent', vi.fn(() => false)],
  ['cannot be waited for', undefined],
])('a blocking call does the work of a worker that %s, and its late replies are dropped', async (_, receive) => {
  const scheduler = new Scheduler(true);
  const pool = makePool(1, (...handlers) => ({ ...fakeWorkers()(...handlers), receive }), scheduler);
  await pool.warmUp();
  scheduler.block(compressAndJudge(pool, texts(12, 'blocking')));
  expect(pool.stats().batches).toBeGreaterThan(1);
  // One long wait is enough to know.
  if (receive) expect(receive.mock.calls.filter(([milliseconds]) => milliseconds > 0)).toHaveLength(1);

  await scheduler.run(compressAndJudge(pool, texts(12, 'later')));
  await turn();
  expect(pool.stats()).toMatchObject({ threaded: 12, deaths: 0, threads: 1 });
});

it('a seeded scheduler starts no worker', async () => {
  const [scheduler, start] = [new SeededScheduler(1), vi.fn()];
  await scheduler.run(compressAndJudge(makePool(2, start, scheduler), texts(20, 'seeded')));
  expect(start).not.toHaveBeenCalled();
});

it('a worker whose message has waited for a busy program is not taken for dead', async () => {
  useFakeTimers();
  const inbox = [];
  const start = (onMessage) => {
    inbox.push(READY);
    const receive = () => inbox.length > 0 && (onMessage(inbox.shift()), true);
    return { post: (request) => inbox.push(answer(request)[0]), receive, keepAlive() {}, async stop() {} };
  };
  const scheduler = new Scheduler(true);
  const pool = makePool(1, start, scheduler);
  const done = scheduler.run(compressAndJudge(pool, texts(20, 'waiting')));
  await Promise.resolve();
  // After a long time without a turn, timers come before messages.
  for (let n = 0; n < 100 && inbox.length > 0; n++) vi.advanceTimersToNextTimer();
  await done;
  expect(pool.stats()).toMatchObject({ threads: 1, deaths: 0, startFailure: undefined });
  expect(pool.stats().threaded).toBeGreaterThan(0);
});
