import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { preloadAll } from '../../dist/api/preload-all.js';

test('preload provides every module that is loaded on demand, so that no blocking call waits for one', async () => {
  preloadAll();
  const outcomes = [];
  for (const file of readdirSync('src', { recursive: true }).filter((name) => name.endsWith('.ts'))) {
    for (const [, name] of readFileSync(`src/${file}`, 'utf8').matchAll(/(?:export const (\w+) = )?new OnDemand\b/g)) {
      const exported = (await import(new URL(`../../dist/${file.replace(/ts$/, 'js')}`, import.meta.url).href))[name];
      outcomes.push({ file, name, isProvided: exported?.[Symbol.iterator]().next().done === true });
    }
  }
  expect(outcomes.length).toBeGreaterThan(20);
  expect(outcomes.filter(({ isProvided }) => !isProvided)).toEqual([]);
});
