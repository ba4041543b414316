import { cpSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { attempt, run, tempDir } from '../support/judges.js';

it("npm start prints the example's output, and nothing of the build", async () => {
  // A copy, since the build rewrites files that other tests are using.
  const cwd = tempDir();
  for (const name of ['package.json', 'tsconfig.json', 'bundle.js', 'src', 'dist', 'examples'])
    cpSync(name, join(cwd, name), { recursive: true });
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'));
  const started = await attempt('npm', ['start', '--silent'], { cwd });
  const example = await run(process.execPath, ['examples/main-job.js'], { cwd });
  const words = (output) => output.replace(/(demo|btrfs-ts)-\w+|\d+/g, '');
  expect([started.status, words(started.stdout), started.stderr]).toEqual([0, words(example), '']);
});
