// Run by the newest Node: searches one tree on the host and in a volume, and prints where the results differ.
import host from 'node:fs';
import { dirname } from 'node:path';
import { createMemoryVolume, toNodeFs } from '../../dist/fs/index.js';

const cwd = process.argv[2];
const ours = toNodeFs(createMemoryVolume());
const FILES = [
  'a/b/c.js',
  'a/b/.h',
  'a/x.ts',
  'a/.d/y.js',
  '.top',
  'b/a/a.js',
  'f1',
  'f2',
  'f10',
  'st*r',
  'é.js',
  '{x}',
];
const LINKS = { l: 'a', 'b/up': '..', dead: 'nothing', lf: 'f1' };
for (const fs of [host, ours]) {
  for (const path of FILES) {
    fs.mkdirSync(dirname(`${cwd}/${path}`), { recursive: true });
    fs.writeFileSync(`${cwd}/${path}`, '');
  }
  fs.mkdirSync(`${cwd}/e`);
  for (const [path, target] of Object.entries(LINKS)) fs.symlinkSync(target, `${cwd}/${path}`);
}

const PATTERNS = [
  ...String.raw`* ** **/* **/ */ */* **/*.js a/** a/**/ a/**/* l/** l/* l l/ **/b **/b/* **/l/* **/l/** */** .* **/.* **/.d/*
  a/.d/** . ./ ./* ./a/* .. a/.. a/../* */.. a/./b a//b f1/ f1/** f? f[12] f[!1] f[1-2]* f{1,2} f{1..10} f{01..10..9}
  {a,b}/**/*.js {a/b,b/a}/* {a,{b,e}} {a..e} +(f|1|0) @(a|b)/* !(a|b) !(f)* f!(1) *.!(js) ?(.)top *(.top) [.]top st[*]r a\b
  [[:alpha:]] [[:alpha:]].js f[[:digit:]]* {x} !a #a dead dead/ lf/ no no/** / a/**/**/c.js **/a/** *** a** **.js [ f[ +(
  **/*/ **/up/* e/**`.split(/\s+/),
  ...['', cwd, `${cwd}/a/*`, `${cwd}/**/*.js`, ['a/*', 'a/b'], ['*', '**/*.ts'], []],
];
const OPTIONS = [
  ...[{}, { followSymlinks: true }, { withFileTypes: true }],
  ...[['a'], ['**/b'], ['a/**'], ['**/*.js', 'f*'], ['*/'], [`${cwd}/a/b`]].map((exclude) => ({ exclude })),
];
const CASES = [
  ...PATTERNS.flatMap((pattern) => OPTIONS.map((options) => [pattern, options])),
  ...['**', '**/*.js'].flatMap((pattern) => [
    [pattern, { exclude: (name) => name === 'a' }],
    [pattern, { exclude: (path) => path === 'a/b' }],
    [pattern, { exclude: (path) => path.endsWith('c.js') }],
    [pattern, { exclude: (entry) => entry.name === 'b', withFileTypes: true }],
  ]),
];

const plain = (found) =>
  found.map((one) => (one.name === undefined ? one : `${one.parentPath} ${one.name} ${one.isDirectory()}`)).sort();
const differences = [];
let matches = 0;
for (const [pattern, more] of CASES) {
  const options = { cwd, ...more };
  const expected = plain(host.globSync(pattern, options));
  matches += expected.length;
  const forms = [
    ours.globSync(pattern, options),
    await Array.fromAsync(ours.promises.glob(pattern, options)),
    await new Promise((resolve) => ours.glob(pattern, options, (error, found) => resolve(found))),
  ];
  const found = forms.map(plain).find((result) => String(result) !== String(expected));
  if (found) differences.push({ pattern, options: String(more.exclude ?? Object.keys(more)), expected, found });
}
console.log(JSON.stringify({ matches, differences }));
