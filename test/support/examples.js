// The examples of the docs, run as a user would run them.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { run, tempDir } from './judges.js';

/** The example on a page that holds `text`, with `replacement` in its place. */
export function exampleOf(page, text, replacement = text) {
  const blocks = [...readFileSync(page, 'utf8').matchAll(/^```js\n(.*?)^```/gms)];
  return blocks.find(([, code]) => code.includes(text))[1].replace(text, replacement);
}

/** Runs a program in an empty directory where the package is installed, and those in the folders `packages`. */
export function runProgram(program, { cwd = tempDir(), command = [process.execPath], packages = [] } = {}) {
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/btrfs-ts'));
  for (const folder of [resolve('node_modules/fast-check'), ...packages])
    symlinkSync(folder, join(cwd, 'node_modules', basename(folder)));
  writeFileSync(join(cwd, 'example.mjs'), program);
  return run(command[0], [...command.slice(1), 'example.mjs'], { cwd });
}
