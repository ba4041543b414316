// How fiemap and owner look-ups grow with the extents of a file and with its snapshots, drawn as curves.
//   node examples/sweep.js [sweep.svg] [STEPS]
import { writeFileSync } from 'node:fs';
import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { benchmarkQueries } from 'btrfs-ts/internals';
import { buildSnapshots, buildSparseFile } from 'btrfs-ts/testing';

const [target = 'sweep.svg', given = '5'] = process.argv.slice(2);
const steps = Number(given);
if (![2, 3, 4, 5].includes(steps)) throw new Error(`STEPS must be 2, 3, 4 or 5, not '${given}'`);
const quadrupling = (first) => Array.from({ length: steps }, (_, step) => first * 4 ** step);

async function rowsOf(extents, snapshots) {
  const device = new MemoryDevice('2G');
  await mkfs(device);
  const fs = await mount(device);
  await fs.subvolumes.create('/live');
  await buildSparseFile(fs, '/live/file', { extents, preallocated: true });
  await buildSnapshots(fs, '/live', { count: snapshots, diverge: { file: '/live/file' } });
  const runs = [];
  for (let run = 0; run < 7; run++) runs.push(await benchmarkQueries(fs, '/live/file', { lookups: 100 }));
  await fs.unmount();
  // The counts are the same in each run, and the best time is the one least disturbed.
  return runs[0].map((row, i) => ({ ...row, milliseconds: Math.min(...runs.map((rows) => rows[i].milliseconds)) }));
}

const sweeps = [
  { axis: 'extents, with no snapshot', sizes: quadrupling(256), run: (size) => rowsOf(size, 0) },
  { axis: 'diverging snapshots of 2,048 extents', sizes: quadrupling(1), run: (size) => rowsOf(2048, size) },
];
const PANELS = [
  { title: 'fiemap: milliseconds', query: 'fiemap', count: 'milliseconds' },
  { title: '100 owner look-ups: milliseconds', query: 'owners', count: 'milliseconds' },
  { title: '100 owner look-ups: backrefs followed', query: 'owners', count: 'backrefsFollowed' },
];
const COLORS = { cold: '#00798c', warm: '#d1495b' };
const [WIDTH, HEIGHT, LEFT, TOP, PLOT_WIDTH, PLOT_HEIGHT] = [340, 240, 60, 32, 240, 160];
const text = (x, y, words, anchor = 'middle') => `<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`;

/** Both axes are logarithmic, so a cost that follows the size is a straight line. */
function drawPanel({ title, query, count }, { axis, sizes, results }) {
  const valuesOf = (cache) =>
    results.map((rows) => rows.find((row) => row.query === query && row.cache === cache)[count]);
  const powers = Object.keys(COLORS).flatMap(valuesOf).map(Math.log10);
  const [low, high] = [Math.floor(Math.min(...powers)), Math.floor(Math.max(...powers)) + 1];
  const xOf = (step) => LEFT + (PLOT_WIDTH * step) / (steps - 1);
  const yOf = (power) => Math.round(TOP + (PLOT_HEIGHT * (high - power)) / (high - low));
  const parts = [`<g font-weight="bold">${text(LEFT, TOP - 14, title, 'start')}</g>`];
  for (let power = low; power <= high; power++) {
    parts.push(`<path d="M${LEFT} ${yOf(power)}h${PLOT_WIDTH}" stroke="#ddd"/>`);
    parts.push(text(LEFT - 8, yOf(power) + 4, (10 ** power).toLocaleString('en'), 'end'));
  }
  parts.push(...sizes.map((size, step) => text(xOf(step), TOP + PLOT_HEIGHT + 16, size.toLocaleString('en'))));
  parts.push(text(LEFT + PLOT_WIDTH / 2, TOP + PLOT_HEIGHT + 34, axis));
  for (const [cache, color] of Object.entries(COLORS)) {
    const points = valuesOf(cache).map((value, step) => `${xOf(step)},${yOf(Math.log10(value))}`);
    const dashes = cache === 'warm' ? '5 3' : 'none';
    parts.push(
      `<polyline points="${points.join(' ')}" fill="none" stroke="${color}" stroke-width="2" stroke-dasharray="${dashes}"/>`,
    );
  }
  return parts.join('\n');
}

for (const sweep of sweeps) {
  sweep.results = [];
  for (const size of sweep.sizes) sweep.results.push(await sweep.run(size));
}
const [width, height] = [PANELS.length * WIDTH, sweeps.length * HEIGHT + 24];
const parts = [
  `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#222">`,
  `<rect width="${width}" height="${height}" fill="#fff"/>`,
  ...sweeps.flatMap((sweep, row) =>
    PANELS.map(
      (panel, column) => `<g transform="translate(${column * WIDTH} ${row * HEIGHT})">${drawPanel(panel, sweep)}</g>`,
    ),
  ),
  ...Object.entries(COLORS).map(
    ([cache, color], i) => `<g fill="${color}">${text(LEFT + 70 * i, height - 10, `■ ${cache}`, 'start')}</g>`,
  ),
  '</svg>\n',
];
writeFileSync(target, parts.join('\n'));
console.log(`wrote ${target}`);
