import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'rolldown';
import { expect, it } from 'vitest';
import { itWith, run, tempDir } from '../support/judges.js';
import { NEWEST_NODE } from '../support/runtimes.js';

itWith(NEWEST_NODE)('has every export of the newest node:fs, and every member of its classes', async () => {
  const args = ['--no-warnings', '--experimental-stream-iter', 'test/fs/surface.js', tempDir()];
  const { compared, missing } = JSON.parse(await run(NEWEST_NODE, args));
  expect(compared).toBeGreaterThan(500);
  // Node does not document these.
  expect(missing).toEqual(['FileHandle.getAsyncId()', 'FSWatcher.start()', 'StatWatcher.start()']);
});

it('works as it is built for a browser, but for the streams of Node', async () => {
  const dir = tempDir();
  await build({
    input: 'dist/fs/index.js',
    platform: 'browser',
    logLevel: 'silent',
    output: { dir, entryFileNames: 'fs.mjs', chunkFileNames: '[name].mjs' },
  });
  const program = `
    import { createMemoryVolume, toNodeFs } from '${pathToFileURL(join(dir, 'fs.mjs'))}';
    const fs = toNodeFs(createMemoryVolume({ '/a/b.txt': 'text' }, { threadPool: 0, commitInterval: 0 }));
    const watcher = fs.watch('/a');
    const changed = new Promise((resolve) => watcher.once('change', (...event) => resolve(event)));
    const text = await new Promise((resolve) => fs.readFile('/a/b.txt', 'utf8', (error, text) => resolve(text)));
    fs.unlinkSync(fs.globSync('**/*.txt')[0]);
    let code;
    try { fs.createReadStream('/a'); } catch (error) { code = error.code; }
    console.log(text, ...(await changed), code);`;
  expect(await run(process.execPath, ['--input-type=module', '--eval', program])).toBe('text rename b.txt ENOTSUP\n');
});
