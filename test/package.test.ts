// The main job. `.ci/installs.sh` also runs it from installed copies of the package.
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { itWithLinux, mkfsBtrfs, run, tempImage, withLinuxMount } from './support/judges.js';

const OUTPUT = [
  '  0 to 256 KiB, shared',
  ...['monday/copy.bin', 'monday/data.bin', 'work/copy.bin', 'work/data.bin'].map((path) => `    DEMO/${path}`),
  '  256 to 384 KiB, exclusive',
  '    DEMO/work/data.bin',
  '  384 to 1024 KiB, shared',
].join('\n');

/** Runs the main job, and gives the directory that it made. */
async function runMainJob(script, image) {
  const output = await run(process.execPath, [script, image]);
  const [demo] = /\/demo-\w+/.exec(output);
  expect(output.replaceAll(demo, 'DEMO')).toContain(OUTPUT);
  return demo;
}

itWithLinux('runs the main job on an image of mkfs.btrfs, and Linux agrees', async () => {
  const image = await mkfsBtrfs(tempImage('256M'));
  const demo = await runMainJob('examples/main-job.js', image);
  await withLinuxMount(image, 'ro', async (top) => {
    expect(readFileSync(`${top}${demo}/monday/data.bin`).equals(readFileSync(`${top}${demo}/work/copy.bin`))).toBe(
      true,
    );
    const extents = (await run('filefrag', ['-v', `${top}${demo}/work/data.bin`])).match(/^ +\d+:.*/gm);
    expect(extents.map((line) => line.includes('shared'))).toEqual([true, false, true]);
  });
});

it('has no runtime dependency', () => {
  const { dependencies, peerDependencies, optionalDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  expect({ ...dependencies, ...peerDependencies, ...optionalDependencies }).toEqual({});
});
