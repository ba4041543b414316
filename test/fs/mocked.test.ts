import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { exampleOf } from '../support/examples.js';
import { run, tempDir } from '../support/judges.js';

it("stands in for node:fs under the guide's vi.mock", async () => {
  const cwd = tempDir();
  const installed = join(cwd, 'node_modules/btrfs-ts');
  mkdirSync(installed, { recursive: true });
  // Copied, since vitest treats a linked package as the project's own source.
  cpSync('dist', join(installed, 'dist'), { recursive: true, filter: (path) => !/\.d\.ts$|^dist.cli/.test(path) });
  cpSync('package.json', join(installed, 'package.json'));
  symlinkSync(resolve('node_modules/vitest'), join(cwd, 'node_modules/vitest'));
  writeFileSync(join(cwd, 'example.test.mjs'), exampleOf('docs/node-fs.md', "vi.mock('node:fs'"));
  const output = await run(process.execPath, ['node_modules/vitest/vitest.mjs', 'run', '--reporter=json'], { cwd });
  expect(JSON.parse(output)).toMatchObject({ numPassedTests: 1, success: true });
});
