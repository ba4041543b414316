// Draws docs/queries.svg from the figures of the query benchmark.
//   npm run bench -- queries --json figures.json && node bench/support/draw-queries.js figures.json
import { readFileSync, writeFileSync } from 'node:fs';

const [source, target = new URL('../../docs/queries.svg', import.meta.url)] = process.argv.slice(2);
const rows = source ? JSON.parse(readFileSync(source, 'utf8')) : [];
const measured = (workload) => rows.find((row) => row.workload === workload);
const pairs = rows.flatMap(({ workload }) => {
  const name = /^((?:fiemap|inodes|disk usage), .*), warm$/.exec(workload)?.[1];
  return name ? [{ name, warm: measured(workload), cold: measured(`${name}, cold`) }] : [];
});
if (pairs.length === 0) {
  console.error('Give the file that `npm run bench -- queries --json FILE` wrote.');
  process.exit(2);
}

const [LEFT, SPAN, RIGHT, TOP, ROW, BAR] = [360, 380, 200, 64, 38, 14];
const COLORS = { warm: '#d1495b', cold: '#00798c' };
const most = Math.max(1, ...pairs.flatMap(({ warm, cold }) => [warm.ratio, cold.ratio]));
const xOf = (ratio) => LEFT + Math.round((SPAN * ratio) / most);
const [width, height] = [LEFT + SPAN + RIGHT, TOP + pairs.length * ROW + 8];
const figure = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(2));
const text = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`;
const box = (x, y, length, color) => `<rect x="${x}" y="${y}" width="${length}" height="${BAR}" fill="${color}"/>`;

const parts = [
  `<rect width="${width}" height="${height}" fill="#fff"/>`,
  text(12, 24, "Time as a share of Linux's on the same image (shorter is faster)", 'font-size="15" font-weight="bold"'),
  ...Object.entries(COLORS).flatMap(([kind, color], i) => [
    box(12 + 70 * i, 36, BAR, color),
    text(31 + 70 * i, 47, kind),
  ]),
  `<path d="M${xOf(1)} ${TOP - 8}V${height - 8}" stroke="#bbb" stroke-dasharray="4"/>`,
  text(xOf(1), TOP - 14, 'Linux', 'text-anchor="middle"'),
];
pairs.forEach((pair, index) => {
  const top = TOP + index * ROW;
  parts.push(text(LEFT - 10, top + BAR + 4, pair.name, 'text-anchor="end"'));
  Object.entries(COLORS).forEach(([kind, color], i) => {
    const { ratio, ours, theirs, unit } = pair[kind];
    const y = top + i * (BAR + 1);
    parts.push(box(LEFT, y, xOf(ratio) - LEFT, color));
    parts.push(text(xOf(ratio) + 6, y + BAR - 3, `${figure(ratio)} (${figure(ours)} and ${figure(theirs)} ${unit})`));
  });
});
const root = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#222">`;
writeFileSync(target, `${[root, ...parts, '</svg>'].join('\n')}\n`);
