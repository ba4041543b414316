import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { run } from '../support/judges.js';

it('runs the examples in the manual', async () => {
  const examples = [...readFileSync('docs/testing.md', 'utf8').matchAll(/^```js\n(.*?)^```/gms)];
  expect(examples).toHaveLength(2);
  for (const [, code] of examples) await run(process.execPath, ['--input-type=module', '-e', code]);
});
