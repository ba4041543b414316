import { expect, it } from 'vitest';
import { alignDown, alignUp, parseSize } from '../../src/base/size.js';

it.each([
  ['512M', 512 * 2 ** 20],
  ['1g', 2 ** 30],
  [' 1.5 GiB ', 1.5 * 2 ** 30],
  ['16TB', 2 ** 44],
  ['4096', 4096],
  [4096, 4096],
])('reads %j', (size, bytes) => expect(parseSize(size)).toBe(bytes));

it.each([
  ['1,5G', 'EINVAL', /comma is ambiguous/],
  ['', 'EINVAL', /not understood/],
  ['-1G', 'EINVAL', /not understood/],
  [1.5, 'EINVAL', /whole number/],
  ['8P', 'EOVERFLOW', /2\^53/],
])('refuses %j', (size, code, message) => {
  expect(() => parseSize(size)).toThrow(expect.objectContaining({ code, message: expect.stringMatching(message) }));
});

it('aligns past 32 bits', () => {
  expect([alignDown(2 ** 43 + 1, 4096), alignUp(2 ** 43 + 1, 4096)]).toEqual([2 ** 43, 2 ** 43 + 4096]);
});
