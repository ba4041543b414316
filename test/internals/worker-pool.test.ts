import { WorkerPool } from 'btrfs-ts/internals';
import { expect, it, onTestFinished, vi } from 'vitest';
import { runProgram } from '../support/examples.js';

const MODULE = new URL('pool-work.js', import.meta.url);

function newPool(options, module = MODULE) {
  const pool = new WorkerPool(module, options);
  onTestFinished(() => pool.close());
  return pool;
}

/** Holds the items that are given it, until it is opened. */
function newGate() {
  const cells = new Int32Array(new SharedArrayBuffer(8));
  const open = () => void (Atomics.store(cells, 0, 1), Atomics.notify(cells, 0));
  const reachedBy = (count) => vi.waitUntil(() => Atomics.load(cells, 1) === count, { timeout: 30_000, interval: 5 });
  onTestFinished(open);
  return { cells, open, reachedBy };
}

it('completes in order, whichever thread ends first', async () => {
  const [pool, gate, order] = [newPool({ threads: 2 }), newGate(), []];
  const first = pool.submitOrdered(gate.cells, (thread) => (order.push('first'), thread), { export: 'wait' });
  for (const n of [1, 2]) void pool.submitOrdered(n, (result) => order.push(result));
  expect(await pool.submit(3)).toBe(6);
  expect(order).toEqual([]);
  gate.open();
  await pool.drain();
  expect(order).toEqual(['first', 2, 4]);
  expect(await first).toBeGreaterThan(0);
});

it('keeps its limit, is resized while it runs, and cancels what waits', async () => {
  const [pool, gate] = [newPool({ threads: 1, capacity: 3 }), newGate()];
  const items = Promise.allSettled([0, 1, 2].map(() => pool.submit(gate.cells, { export: 'wait' })));
  const ready = vi.fn();
  void pool.ready().then(ready);
  await gate.reachedBy(1);
  expect(pool.stats()).toMatchObject({ depth: 3, active: 1, threads: 1 });
  pool.threads = 2;
  await gate.reachedBy(2);
  expect(ready).not.toHaveBeenCalled();
  pool.threads = 1;
  pool.cancel();
  gate.open();
  expect((await items).map(({ status, reason }) => reason?.name ?? status)).toEqual([
    'fulfilled',
    'fulfilled',
    'AbortError',
  ]);
  expect(pool.stats()).toMatchObject({ depth: 0, settled: 3, threads: 1 });
  expect(ready).toHaveBeenCalled();
});

it('fails only the item that throws, dies, or cannot be sent', async () => {
  vi.stubEnv('POOL_TEST', 'seen');
  const pool = newPool({ threads: 1 });
  const items = ['fail', 'exit', 'crash', 'unsendable', 'absent'].map((name) => pool.submit(0, { export: name }));
  items.push(pool.submit(newPool), pool.submit('POOL_TEST', { export: 'variable' }));
  expect((await Promise.allSettled(items)).map(({ value, reason }) => value ?? reason)).toMatchObject([
    { name: 'RangeError', message: 'too far', code: 'E_FAR' },
    { code: 'EIO', reason: 'the worker died: it exited with status 3' },
    { code: 'EIO', reason: 'the worker died: too far' },
    { message: expect.stringContaining('the result cannot be sent') },
    { message: expect.stringContaining("no function as 'absent'") },
    { code: 'EINVAL' },
    'seen',
  ]);
});

it('ends the thread of an item whose signal fires', async () => {
  const [pool, gate, controller] = [newPool({ threads: 1 }), newGate(), new AbortController()];
  const options = { export: 'wait', signal: controller.signal };
  const items = Promise.allSettled([
    pool.submit(gate.cells, options),
    pool.submit(gate.cells, options),
    pool.submit(4),
  ]);
  await gate.reachedBy(1);
  controller.abort();
  expect((await items).map(({ value, reason }) => value ?? reason.name)).toEqual(['AbortError', 'AbortError', 8]);
});

it('refuses a bad module or size, and items after its close', async () => {
  expect(() => new WorkerPool('./work.js')).toThrow(/absolute URL/);
  expect(() => new WorkerPool(MODULE, { threads: 0 })).toThrow(/from 1 to/);
  const pool = newPool({}, new URL('missing.js', MODULE));
  await expect(pool.submit(1)).rejects.toMatchObject({ code: 'ERR_MODULE_NOT_FOUND' });
  await pool.close();
  expect(pool.stats().threads).toBe(0);
  await expect(pool.submit(1)).rejects.toMatchObject({ code: 'EBADF' });
});

it('keeps a process alive while it works, and no longer', async () => {
  const program = `import { WorkerPool } from 'btrfs-ts/internals';
    const pool = new WorkerPool('${MODULE}');
    pool.submit(1).then((two) => pool.submit(two)).then(String).then(console.log);`;
  const start = Date.now();
  expect((await runProgram(program)).trim()).toBe('4');
  // An idle thread ends by itself after 30 seconds.
  expect(Date.now() - start).toBeLessThan(25_000);
});
