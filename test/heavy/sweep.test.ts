import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { run, tempPath } from '../support/judges.js';

it('draws the curves of the sweep', async () => {
  const picture = tempPath('sweep.svg');
  await run(process.execPath, ['examples/sweep.js', picture, '2']);
  const svg = readFileSync(picture, 'utf8');
  expect(svg.match(/<polyline/g).length).toBe(12);
  expect(svg).not.toMatch(/NaN|Infinity|undefined/);
});
