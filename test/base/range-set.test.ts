import fc from 'fast-check';
import { expect, it } from 'vitest';
import { RangeSet } from '../../src/base/range-set.js';
import { holds } from '../support/property.js';

const SPAN = 3000;

function runsOf(bits, wanted, start = 0, end = SPAN) {
  const runs = [];
  for (let at = start; at < end; at++) {
    if (bits[at] !== wanted) continue;
    if (runs.at(-1)?.end === at) runs.at(-1).end++;
    else runs.push({ start: at, end: at + 1 });
  }
  return runs;
}

it('equals an array of bits, also across its pages', () => {
  const length = fc.oneof({ arbitrary: fc.nat(4), weight: 20 }, fc.nat(900));
  const change = fc.record({ add: fc.boolean(), start: fc.nat(SPAN - 1), length });
  const property = fc.property(fc.array(change, { size: 'large' }), fc.nat(SPAN - 500), (changes, from) => {
    const set = new RangeSet();
    const bits = Uint8Array.from({ length: SPAN }, (_, at) => (at % 3 === 0 ? 1 : 0));
    for (const { start, end } of runsOf(bits, 1)) set.add(start, end);
    for (const { add, start, length } of changes) {
      const end = Math.min(start + length, SPAN);
      const present = bits.subarray(start, end).reduce((sum, bit) => sum + bit, 0);
      if (end > start) expect(set.overlaps(start, end)).toBe(present > 0);
      if (add) set.add(start, end);
      else expect(set.remove(start, end)).toBe(present);
      bits.fill(add ? 1 : 0, start, end);
    }
    expect(set.ranges()).toEqual(runsOf(bits, 1));
    expect(set.size).toBe(bits.reduce((sum, bit) => sum + bit, 0));
    expect(set.ranges(from, from + 500)).toEqual(runsOf(bits, 1, from, from + 500));
    expect(set.gaps(from, from + 500)).toEqual(runsOf(bits, 0, from, from + 500));
  });
  holds(property, 50);
});
