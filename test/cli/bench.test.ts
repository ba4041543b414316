import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { createImage } from 'btrfs-ts/node';
import { buildSparseFile } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { COMMAND } from '../support/command.js';
import { run, tempPath } from '../support/judges.js';

it('benchmarks an image as a table and as JSON, and leaves it untouched', async () => {
  const image = tempPath();
  const fs = await createImage(image, { size: '32M' });
  await buildSparseFile(fs, '/file', { extents: 50 });
  await fs.unmount();
  const state = () => [statSync(image).mtimeMs, createHash('sha1').update(readFileSync(image)).digest('hex')];
  const before = state();
  const bench = (...words) => run(process.execPath, [COMMAND, 'bench', image, ...words]);
  expect(await bench()).toMatch(/^QUERY .*\nfiemap +cold +[\d.]+ +1 +50 (.*\n){6}$/);
  const rows = JSON.parse(await bench('/file', '--lookups', '7', '--json'));
  expect(rows[2]).toMatchObject({ query: 'owners', cache: 'cold', calls: 7, backrefsFollowed: 7, writes: 0 });
  await expect(bench('--files', '0')).rejects.toThrow(/--files must be at least 1/);
  expect(state()).toEqual(before);
});
