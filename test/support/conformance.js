import { describe, expect, it } from 'vitest';
import { deviceConformance } from '../../src/testing/device-conformance.js';

/** Runs the device conformance suite as a group of tests. */
export function describeConformance(title, factory) {
  describe(title, () => {
    for (const { name, run } of deviceConformance(factory)) it(name, run);
  });
}

/** The bytes of a device at `offset`, as a `Buffer`. */
export async function readBytes(device, offset = 0, length = device.size - offset) {
  const bytes = Buffer.alloc(length, 0xee);
  await device.read(bytes, offset);
  return bytes;
}

/** Expects `promise` to reject with a `BtrfsError` of this code, whose message matches `words`. */
export function expectFailure(promise, code, words = /./) {
  return expect(promise).rejects.toMatchObject({ name: 'BtrfsError', code, message: expect.stringMatching(words) });
}
