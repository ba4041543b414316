// Runs every benchmark in this folder, each in a process of its own.
//   npm run bench -- [NAME...] [--json FILE] [--docs]
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { withScratch } from './support/report.js';
import { tabulate } from './support/tabulate.js';

const folder = fileURLToPath(new URL('.', import.meta.url));
const known = readdirSync(folder).flatMap((file) =>
  file.endsWith('.js') && file !== 'run.js' ? file.slice(0, -3) : [],
);
const { values, positionals } = parseArgs({
  options: { json: { type: 'string' }, docs: { type: 'boolean' } },
  allowPositionals: true,
});
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) {
  console.error(`There is no benchmark '${unknown}'. There are: ${known.join(', ')}.`);
  process.exit(2);
}

await withScratch(async (scratch) => {
  const results = [];
  for (const name of positionals.length > 0 ? positionals : known) {
    console.log(`\n# ${name}`);
    const env = { ...process.env, BENCH_ROWS: join(scratch, name) };
    writeFileSync(env.BENCH_ROWS, '');
    const { status } = spawnSync(process.execPath, [join(folder, `${name}.js`)], { stdio: 'inherit', env });
    const rows = readFileSync(env.BENCH_ROWS, 'utf8').split('\n').filter(Boolean).map(JSON.parse);
    results.push(...rows);
    if (status !== 0) process.exitCode = 1;
    else if (values.docs) await tabulate(name, rows);
  }
  if (values.json) writeFileSync(values.json, `${JSON.stringify(results, undefined, 2)}\n`);
});
