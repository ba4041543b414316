import { expect, it } from 'vitest';
import { decodeRootItem, encodeRootItem, newRootItem } from '../../src/format/root-item.js';

it('ignores the flags of a root item from a Linux that left them uninitialised', () => {
  const item = { ...newRootItem(256, { address: 1 << 20, generation: 7, level: 0 }, 16_384), readOnly: true };
  const bytes = encodeRootItem(item, 16_384);
  expect(decodeRootItem(bytes).readOnly).toBe(true);
  const inodeFlagsAt = 64;
  expect(decodeRootItem(bytes.fill(0, inodeFlagsAt, inodeFlagsAt + 8)).readOnly).toBe(false);
});
