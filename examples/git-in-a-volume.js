// isomorphic-git keeps a repository in a btrfs image, with the file system as its `fs`.
// Usage: node examples/git-in-a-volume.js [IMAGE [DIRECTORY]]
// It commits the files of DIRECTORY (this folder by default). Then, on Linux: mount -o loop IMAGE DIR; git -C DIR/repo log
import * as host from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createImage } from 'btrfs-ts/node';
import git from 'isomorphic-git';

const [
  image = join(await host.mkdtemp(join(tmpdir(), 'btrfs-ts-')), 'git.img'),
  source = dirname(fileURLToPath(import.meta.url)),
] = process.argv.slice(2);
const dir = '/repo';
const author = { name: 'Example', email: 'example@example.com' };

const fs = await createImage(image, { size: '256M', compress: 'zstd' });
await git.init({ fs, dir, defaultBranch: 'main' });
for (const entry of await host.readdir(source, { recursive: true, withFileTypes: true })) {
  if (!entry.isFile()) continue;
  const path = join(entry.parentPath, entry.name);
  const target = `${dir}/${relative(source, path).replaceAll('\\', '/')}`;
  await fs.mkdir(dirname(target), { recursive: true });
  await fs.writeFile(target, await host.readFile(path));
}
await git.add({ fs, dir, filepath: '.' });
await git.commit({ fs, dir, author, message: 'Import the files' });

// A transaction is an `fs` too. After a crash, the file, the index, the objects and the branch are all old or all new.
await fs.transaction(async (tx) => {
  await tx.writeFile(`${dir}/NOTES`, 'Committed in one btrfs transaction.\n');
  await git.add({ fs: tx, dir, filepath: 'NOTES' });
  await git.commit({ fs: tx, dir, author, message: 'Add notes' });
});

for (const { oid, commit } of await git.log({ fs, dir })) console.log(oid.slice(0, 7), commit.message.trim());
await fs.unmount();
console.log(`The repository is ${dir} in ${image}`);
