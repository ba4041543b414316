// What a page downloads to mount, read and write, as Vite bundles it: minified and gzipped, with the workers' script. The
// code of rare jobs is split off. It is listed apart, after the program has been shown to run without it.
import { measureBundle } from '../test/support/bundle.js';
import { report, withScratch } from './support/report.js';

const { needed, onDemand } = await withScratch(measureBundle);
const kibibytes = (sizes) => Object.values(sizes).reduce((sum, size) => sum + size) / 1024;
for (const [name, size] of Object.entries(needed)) console.log(`${name}: ${(size / 1024).toFixed(1)} KiB`);
const ceiling = { theirs: 200, peer: 'the ceiling', unit: 'KiB' };
report('bundle', { ours: kibibytes(needed), ...ceiling, atMost: 1 });
report('bundle with all that is loaded on demand', { ours: kibibytes(needed) + kibibytes(onDemand), ...ceiling });
