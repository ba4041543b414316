import { expect, it } from 'vitest';
import { RecentMap } from '../../../src/jobs/archive/import/recent-map.js';

it('keeps what is in use, and forgets the rest', () => {
  const map = new RecentMap(4);
  for (let i = 0; i < 20; i++) {
    map.set(`${i}`, i);
    expect(map.get('0')).toBe(0);
  }
  expect(['10', '17', '19'].map((key) => map.get(key))).toEqual([undefined, 17, 19]);
});
