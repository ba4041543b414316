import { describe, expect, it } from 'vitest';
import { BlockCache } from '../../src/tree/block-cache.js';

const leaf = (index, fields = {}) => ({ address: index * 4096, level: 0, count: 7, drawn: 0, ...fields });

describe('the block cache', () => {
  it('serves most of a repeated walk that is a little larger than it', () => {
    const cache = new BlockCache(1000);
    for (let round = 0; round < 5; round++) {
      cache.hits = 0;
      for (let i = 0; i < 1100; i++) if (!cache.get(i * 4096)) cache.add(leaf(i));
    }
    expect(cache.size).toBe(1000);
    expect(cache.hits).toBeGreaterThan(750);
  });

  it('prefers leaves that are used again to those that a scan has passed', () => {
    const cache = new BlockCache(1000);
    const use = (index) => cache.get(index * 4096) ?? cache.add(leaf(index, { count: 200, lastUse: 0 }));
    let missed = 0;
    for (let i = 0; i < 20_000; i++) {
      for (let again = 0; again < 3; again++) use(1000 + i);
      if (!use(i % 600) && i >= 10_000) missed++;
    }
    expect(missed).toBeLessThan(2500);
  });

  it('keeps dirty blocks, and the newest quarter, which may have been read ahead', () => {
    const cache = new BlockCache(100);
    for (let i = 0; i < 5000; i++) cache.add(leaf(i, { dirty: i < 50 }));
    const kept = (from, count) => Array.from({ length: count }, (_, i) => cache.peek((from + i) * 4096)).every(Boolean);
    expect([cache.size, kept(0, 50), kept(4975, 25)]).toEqual([100, true, true]);
  });

  it('grows while all its blocks are dirty, and shrinks again afterwards', () => {
    const cache = new BlockCache(32);
    const blocks = Array.from({ length: 100 }, (_, i) => leaf(i, { dirty: true }));
    for (const block of blocks) cache.add(block);
    expect(cache.size).toBe(100);
    for (const block of blocks) block.dirty = false;
    cache.add(leaf(100));
    expect(cache.size).toBe(32);
  });
});
