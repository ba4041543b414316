// Each search must find on a volume what it finds in the same tree on the host.
import * as host from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { itWith, tempDir } from '../../support/judges.js';
import { client, importClient } from '../../support/runtimes.js';
import { withNodeFs } from './volume.js';

const FILES = ['a.js', 'b.ts', '.hidden/c.js', 'src/d.js', 'src/grüß e.ts', 'src/deep/er/f.js', 'skipped/g.js'];
const LINKS = { 'link.js': 'a.js', linked: 'src/deep', 'dangling.js': 'nowhere' };

async function plant({ promises }, root) {
  for (const path of [...FILES, ...Array.from({ length: 300 }, (_, i) => `many/${i}.txt`)]) {
    await promises.mkdir(dirname(`${root}/${path}`), { recursive: true });
    await promises.writeFile(`${root}/${path}`, path);
  }
  for (const [path, target] of Object.entries(LINKS)) await promises.symlink(target, `${root}/${path}`);
}

async function collect(results) {
  const found = [];
  for await (const result of await results) found.push(result.stats ? `${result.path} ${result.stats.size}` : result);
  return found.sort();
}

async function expectAsOnHost(search, synchronous, cases) {
  const root = host.realpathSync(tempDir());
  await plant(host, root);
  await withNodeFs({}, { synchronous }, async (fs) => {
    await plant(fs, '/only-in-the-volume');
    for (const [pattern, options] of cases) {
      const expected = await collect(search(pattern, { ...options, cwd: root }));
      expect(expected).not.toEqual([]);
      const found = await collect(search(pattern, { ...options, cwd: '/only-in-the-volume', fs }));
      expect(found, `${pattern} ${JSON.stringify(options)}`).toEqual(expected);
    }
  });
}

const COMMON = [
  ['**/*.js', {}],
  ['**/*.{js,ts}', { dot: true, ignore: ['skipped/**'] }],
  ['many/*7.txt', {}],
  ['src/deep/er/f.js', {}],
  ['{missing,a.js,src}/*', { suppressErrors: true }],
];

itWith(client('glob')).each([
  ['glob', false],
  ['globIterate', false],
  ['globSync', true],
])('glob: %s', async (call, synchronous) => {
  await expectAsOnHost((await importClient('glob'))[call], synchronous, [
    ...COMMON,
    ['**', { mark: true, follow: true, stat: true }],
    ['**/*.js', { realpath: true, nodir: true }],
  ]);
});

itWith(client('fast-glob')).each([
  ['async', false],
  ['stream', false],
  ['sync', true],
])('fast-glob: %s', async (call, synchronous) => {
  await expectAsOnHost((await importClient('fast-glob')).default[call], synchronous, [
    ...COMMON,
    ['**', { onlyFiles: false, markDirectories: true, followSymbolicLinks: false }],
    ['**/*.js', { stats: true }],
  ]);
});
