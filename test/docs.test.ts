// Runs the examples of the README and of docs/. A `js` block is a program that runs in an empty directory
// where the package is installed. A block with no `import` goes on from the one before it. A block that needs a browser
// or a server comes after a line `<!-- run by test/… -->`, which names the test that runs it. Signatures are `ts` blocks.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { runProgram } from './support/examples.js';

const pages = ['README.md', 'CONTRIBUTING.md', ...readdirSync('docs').map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md') && existsSync(page),
);

function programsOf(text) {
  const programs = [];
  for (const [, runner, code] of text.matchAll(/^(?:<!-- run by (\S+) -->\s*)?```js\n(.*?)^```/gms)) {
    if (runner) expect(existsSync(runner), runner).toBe(true);
    else if (/^import /m.test(code) || programs.length === 0) programs.push(code);
    else programs[programs.length - 1] += code;
  }
  return programs;
}

describe.each(pages)('%s', (page) => {
  const text = readFileSync(page, 'utf8');

  it('links to files that exist', () => {
    const targets = [...text.matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, target]) => target);
    expect(targets.filter((target) => !existsSync(join(dirname(page), target)))).toEqual([]);
  });

  programsOf(text).forEach((program, index) => {
    it(`runs example ${index + 1}`, async () => {
      await runProgram(program);
    });
  });
});
