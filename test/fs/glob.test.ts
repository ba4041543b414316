import { expect, it } from 'vitest';
import { createMemoryVolume, toNodeFs } from 'btrfs-ts/fs';
import { itWith, run, tempDir } from '../support/judges.js';
import { NEWEST_NODE } from '../support/runtimes.js';

itWith(NEWEST_NODE)('finds what the newest Node finds, in every form', async () => {
  const { matches, differences } = JSON.parse(await run(NEWEST_NODE, ['test/fs/glob-cases.js', tempDir()]));
  expect(differences).toEqual([]);
  expect(matches).toBeGreaterThan(1000);
});

it('is not held up by a pattern that would make a regular expression go back for ever', () => {
  const { globSync } = toNodeFs(createMemoryVolume({ ['a'.repeat(200)]: '' }));
  expect(globSync([`${'*a'.repeat(40)}b`, '+(a|aa|+(a))b', '+('.repeat(60)])).toEqual([]);
  expect(() => globSync('{a,b}'.repeat(30))).toThrow(/E2BIG/);
});

it('asks `exclude` about every path, and lets it use the volume', () => {
  const fs = toNodeFs(createMemoryVolume({ empty: '', full: 'x' }));
  expect(fs.globSync('*', { exclude: (path) => fs.statSync(path).size === 0 })).toEqual(['full']);
});
