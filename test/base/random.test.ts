import { expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import * as node from '../../src/platform/node.js';
import * as portable from '../../src/platform/portable/host.js';

function draw(random, length = 16) {
  const bytes = Buffer.alloc(length);
  random.fill(bytes);
  return bytes;
}

it('repeats for one seed, and differs for any other', () => {
  expect(draw(new SeededRandom(5))).toEqual(draw(new SeededRandom(5)));
  const seeds = [[0], [1], [-1], [2 ** 32], [1, 0], [0, 1], [1, 1]];
  expect(new Set(seeds.map((each) => draw(new SeededRandom(...each)).toString('hex'))).size).toBe(seeds.length);
  expect(() => new SeededRandom(0.5)).toThrow(/whole number/);
});

it.each([new SeededRandom(1), { fill: node.fillRandom }, { fill: portable.fillRandom }])(
  'spreads bytes evenly',
  (random) => {
    const counts = new Array(256).fill(0);
    for (const byte of draw(random, 256_001)) counts[byte]++;
    expect(Math.min(...counts)).toBeGreaterThan(750);
    expect(Math.max(...counts)).toBeLessThan(1250);
  },
);

it('draws numbers and chances in range', () => {
  const random = new SeededRandom(2);
  expect(new Set(Array.from({ length: 100 }, () => random.below(3)))).toEqual(new Set([0, 1, 2]));
  expect(Array.from({ length: 10_000 }).filter(() => random.chance(0.2)).length / 10_000).toBeCloseTo(0.2, 1);
});
