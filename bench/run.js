// Runs every benchmark in this folder, each in a process of its own.
//   npm run bench [-- NAME...] [-- --json FILE]
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { withScratch } from './support/report.js';

const folder = fileURLToPath(new URL('.', import.meta.url));
const known = readdirSync(folder).flatMap((file) =>
  file.endsWith('.js') && file !== 'run.js' ? file.slice(0, -3) : [],
);
const { values, positionals } = parseArgs({ options: { json: { type: 'string' } }, allowPositionals: true });
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) {
  console.error(`There is no benchmark '${unknown}'. There are: ${known.join(', ')}.`);
  process.exit(2);
}

await withScratch((scratch) => {
  const rows = join(scratch, 'rows');
  writeFileSync(rows, '');
  for (const name of positionals.length > 0 ? positionals : known) {
    console.log(`\n# ${name}`);
    const env = { ...process.env, BENCH_ROWS: rows };
    if (spawnSync(process.execPath, [join(folder, `${name}.js`)], { stdio: 'inherit', env }).status !== 0)
      process.exitCode = 1;
  }
  const results = readFileSync(rows, 'utf8').split('\n').filter(Boolean).map(JSON.parse);
  if (values.json) writeFileSync(values.json, `${JSON.stringify(results, undefined, 2)}\n`);
});
