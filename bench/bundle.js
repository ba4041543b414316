// The size of a browser's bundle for mount, read and write, minified and gzipped, with the workers' script.
import { measureBundle } from '../test/support/bundle.js';
import { report, withScratch } from './support/report.js';

const sizes = await withScratch(measureBundle);
for (const [name, size] of Object.entries(sizes)) console.log(`${name}: ${(size / 1024).toFixed(1)} KiB`);
const ours = Object.values(sizes).reduce((sum, size) => sum + size) / 1024;
report('bundle', { ours, theirs: 150, peer: 'the budget', unit: 'KiB', atMost: 1 });
