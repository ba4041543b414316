import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { attempt, tempDir } from '../support/judges.js';

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.keys(exports).filter((path) => path !== './package.json');

it.each([
  ['node10', 'esnext'],
  ['bundler', 'esnext'],
  ['nodenext', 'nodenext'],
])('TypeScript finds the types of every entry point with moduleResolution %s', async (resolution, module) => {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/btrfs-ts'));
  symlinkSync(resolve('node_modules/@types'), join(cwd, 'node_modules/@types'));
  const lines = entryPoints.map((path, i) => `export * as entry${i} from '${join('btrfs-ts', path)}';`);
  writeFileSync(join(cwd, 'program.mts'), lines.join('\n'));
  const flags = `--noEmit --strict --target es2022 --types node --module ${module} --moduleResolution ${resolution}`;
  const result = await attempt(resolve('node_modules/.bin/tsc'), [...flags.split(' '), 'program.mts'], { cwd });
  expect(result).toMatchObject({ status: 0, stdout: '' });
});
