import { onTestFinished } from 'vitest';
import { answer, READY } from '../../src/task/pool/messages.js';
import { WorkerPool } from '../../src/task/pool/worker-pool.js';
import { Scheduler } from '../../src/task/scheduler.js';

const FILLER = Buffer.alloc(128 * 1024, 'text that keeps a worker busy. ');
const ZLIB = { compression: { name: 'zlib', level: 3 }, sectorSize: 4096 };

/** Workers on this thread. `act` may take over a request by returning true. */
export function fakeWorkers(act = () => false) {
  return (onMessage, onDeath) => {
    setImmediate(onMessage, READY);
    const receive = (request) => act(request, onDeath) || onMessage(answer(request)[0]);
    return { post: (request) => setImmediate(receive, request), keepAlive() {}, async stop() {} };
  };
}

/** A pool whose calls give promises, and whose counts of computations leave out those of `warmUp`. */
export function makePool(size, start, scheduler = new Scheduler()) {
  const pool = new WorkerPool(scheduler, size, start);
  const uncounted = { inline: 0, threaded: 0, batches: 0 };
  const close = () => scheduler.run(pool.close());
  onTestFinished(close);
  return {
    tasks: pool,
    compress: (...args) => scheduler.run(pool.compress(...args)),
    decompress: (...args) => scheduler.run(pool.decompress(...args)),
    checksum: (...args) => scheduler.run(pool.checksum(...args)),
    resize: (to) => pool.resize(to),
    close,
    stats() {
      const stats = pool.stats();
      for (const name in uncounted) stats[name] -= uncounted[name];
      return stats;
    },
    /** Gives it enough work that it starts all its workers, and waits until one at least has taken some. */
    async warmUp() {
      const before = pool.stats();
      while (pool.size > 0 && pool.stats().threaded === before.threaded && !pool.stats().startFailure) {
        await Promise.all(Array.from({ length: 20 }, () => scheduler.run(pool.compress(FILLER, ZLIB))));
      }
      for (const name in uncounted) uncounted[name] += pool.stats()[name] - before[name];
    },
  };
}
