import { expect, it } from 'vitest';
import { openImage } from 'btrfs-ts/node';
import { itWith, run, tempPath, withLinuxMount } from '../support/judges.js';

const node = (...args) => run(process.execPath, args, { timeout: 100_000 });

itWith('linux', 'git')('lets isomorphic-git make a repository that git accepts', async () => {
  const image = tempPath();
  expect(await node('examples/git-in-a-volume.js', image, 'src/files')).toMatch(/Add notes\n\w{7} Import the files\n/);
  await withLinuxMount(image, '', async (top) => {
    const git = (...args) => run('git', ['-C', `${top}/repo`, ...args]);
    expect(await git('fsck', '--full', '--strict')).toBe('');
    expect(await git('status', '--porcelain')).toBe('');
    expect(await git('log', '--format=%s')).toBe('Add notes\nImport the files\n');
    await run('diff', ['-r', '-x', '.git', '-x', 'NOTES', 'src/files', `${top}/repo`]);
  });
});

it('tries a change in a snapshot, and discards it', async () => {
  expect(await node('examples/try-in-a-snapshot.js')).toBe('discarded: { "port": 8080 }\nkept: { "port": 9090 }\n');
});

it.each([
  ['with a file open and a watch waiting', "await fs.open('/kept'); fs.watch('/').next();"],
  ['with a transaction open', "const tx = await fs.begin(); await tx.writeFile('/dropped', 'x'.repeat(99_999));"],
])('lets a script end without unmount, %s', async (_, ending) => {
  const image = tempPath();
  const script = `
    import { createImage } from 'btrfs-ts/node';
    const fs = await createImage(process.argv[1], { size: '256M', compress: 'zstd' });
    await fs.writeFile('/kept', 'data '.repeat(500_000));
    ${ending}`;
  await node('--input-type=module', '--eval', script, image);
  const fs = await openImage(image, { readOnly: true });
  expect(await fs.readdir('/')).toEqual(['kept']);
  expect((await fs.readFile('/kept', 'utf8')) === 'data '.repeat(500_000)).toBe(true);
  await fs.unmount();
});
