import { describe, expect, it } from 'vitest';
import { BatchedScan } from '../../src/base/scan.js';

function tracked(batches, failure) {
  const log = [];
  const scan = new BatchedScan(async function* () {
    log.push('begin');
    try {
      yield* batches;
      if (failure) throw failure;
    } finally {
      log.push('end');
    }
  });
  return { scan, log };
}

async function collect(iterable) {
  const all = [];
  for await (const item of iterable) all.push(item);
  return all;
}

describe('a scan', () => {
  it('gives the same results by item, by batch and at once, and skips empty batches', async () => {
    const { scan } = tracked([[], [1, 2], [], [3]]);
    expect(await collect(scan)).toEqual([1, 2, 3]);
    expect(await collect(scan.batches())).toEqual([[1, 2], [3]]);
    expect(await scan.toArray()).toEqual([1, 2, 3]);
  });

  it('takes nothing until it is iterated, and gives it back when the loop breaks', async () => {
    const { scan, log } = tracked([[1, 2], [3]]);
    expect(log).toEqual([]);
    for await (const item of scan) if (item === 1) break;
    expect(log).toEqual(['begin', 'end']);
  });

  it('answers calls to next() in order when they overlap', async () => {
    const items = tracked([[1], [2, 3]]).scan[Symbol.asyncIterator]();
    const results = await Promise.all([1, 2, 3, 4, 5].map(() => items.next()));
    expect(results.map(({ done, value }) => (done ? 'done' : value))).toEqual([1, 2, 3, 'done', 'done']);
  });

  it('passes on a failure after the results before it', async () => {
    const items = tracked([[1]], new Error('broken')).scan[Symbol.asyncIterator]();
    expect(await items.next()).toEqual({ done: false, value: 1 });
    await expect(items.next()).rejects.toThrow('broken');
    expect((await items.next()).done).toBe(true);
  });
});
