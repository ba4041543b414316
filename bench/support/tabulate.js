// Keeps docs/benchmarks.md: a section for each benchmark, with the comment at the head of its file as the method.
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { figure, targetOf } from './report.js';

const PAGE = new URL('../../docs/benchmarks.md', import.meta.url);

function methodOf(name) {
  const source = readFileSync(new URL(`../${name}.js`, import.meta.url), 'utf8');
  return /^(\/\/.*\n)+/.exec(source)[0].replace(/^\/\/ ?/gm, '');
}

function line(row) {
  const { workload, peer, unit, ours, theirs, ratio, met } = row;
  const target = met === undefined ? '' : `${targetOf(row)}${met ? '' : ': **missed**'}`;
  return `| ${workload} | ${peer} | ${figure(ours)} and ${figure(theirs)} ${unit} | ${figure(ratio)} | ${target} |`;
}

/** Replaces the section of one benchmark. */
export async function tabulate(name, rows) {
  const [head, ...others] = readFileSync(PAGE, 'utf8').split(/^(?=## `)/m);
  const title = `## \`${name}\`\n`;
  const columns = ["| workload | peer | ours and the peer's | ratio | target |", '| - | - | - | - | - |'];
  const section = [title, methodOf(name), ...columns, ...rows.map(line), '\n'].join('\n');
  const text = [head, ...[...others.filter((other) => !other.startsWith(title)), section].sort()].join('\n');
  writeFileSync(PAGE, await format(text, { ...(await resolveConfig(PAGE)), parser: 'markdown' }));
}
