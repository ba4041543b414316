import { expect, it } from 'vitest';
import { measureBundle } from '../support/bundle.js';
import { tempDir } from '../support/judges.js';

it('bundles with nothing of Node, into about 200 KiB at most with its worker', async () => {
  const { needed: sizes } = await measureBundle(tempDir());
  expect(Object.keys(sizes)).toContainEqual(expect.stringMatching(/^worker/));
  expect(Object.values(sizes).reduce((sum, size) => sum + size)).toBeLessThanOrEqual(200 * 1024);
});
