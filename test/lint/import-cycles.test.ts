// A cycle among files is also one among the children of the deepest folder that holds them all, so one check finds both.
import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';

function targetsOf(file, text) {
  return ts.preProcessFile(text).importedFiles.flatMap(({ fileName }) => {
    if (fileName === '#platform') return ['platform/node.ts', 'platform/portable.ts'];
    return fileName.startsWith('.') ? [posix.join(posix.dirname(file), fileName).replace(/\.js$/, '.ts')] : [];
  });
}

/** Each import as `'from -> to'`, between the two files or folders at which its paths part. */
function siblingImports(sources) {
  const imports = new Set();
  for (const [file, text] of sources) {
    for (const target of targetsOf(file, text)) {
      const paths = [file.split('/'), target.split('/')];
      const depth = paths[0].findIndex((name, i) => name !== paths[1][i]);
      if (depth >= 0) imports.add(paths.map((path) => path.slice(0, depth + 1).join('/')).join(' -> '));
    }
  }
  return [...imports].sort();
}

/** The shortest cycle that `first` makes with the other imports, if it makes one. */
function cycleThrough(first, imports) {
  const [origin, next] = first.split(' -> ');
  const ways = new Map([[next, first]]);
  for (const [reached, way] of ways) {
    if (reached === origin) return way;
    for (const each of imports.filter((other) => other.startsWith(`${reached} -> `))) {
      const [, target] = each.split(' -> ');
      if (!ways.has(target)) ways.set(target, `${way} -> ${target}`);
    }
  }
  return undefined;
}

const cyclesOf = (imports) => imports.flatMap((each) => cycleThrough(each, imports) ?? []);

const files = readdirSync('src', { recursive: true }).filter((name) => name.endsWith('.ts'));
const imports = siblingImports(files.map((name) => [name.replaceAll('\\', '/'), readFileSync(`src/${name}`, 'utf8')]));

test('the files and folders of src/ form no cycle', () => {
  expect(cyclesOf(imports)).toEqual([]);
});

test('type imports and imports on demand count, and folders can form a cycle where no files do', () => {
  const sources = Object.entries({
    'room/a/one.ts': `import type { B } from '../b/one.js';`,
    'room/b/two.ts': `const load = () => import('../c.js');`,
    'room/c.ts': `export * from './a/two.js';`,
    'room/d.ts': `import './c.js';`,
  });
  expect(cyclesOf(siblingImports(sources))).toEqual([
    'room/a -> room/b -> room/c.ts -> room/a',
    'room/b -> room/c.ts -> room/a -> room/b',
    'room/c.ts -> room/a -> room/b -> room/c.ts',
  ]);
});
