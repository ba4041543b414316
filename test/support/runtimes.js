// Other runtimes and releases, for test/heavy. `npm ci --prefix test/heavy/runtimes` installs the runtimes.
import { symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { run } from './commands.js';

const checkout = fileURLToPath(new URL('../..', import.meta.url));
const installed = (name) => join(checkout, 'test/heavy/runtimes/node_modules/.bin', name);

/** The paths of the programs. Each is also a judge, as in `itWith(BUN)`. */
export const NEWEST_NODE = installed('node');
export const BUN = installed('bun');
export const DENO = installed('deno');
export const WORKERD = installed('workerd');
export const ESBUILD = installed('esbuild');

/** The folder of a package that is installed with the runtimes. It is also a judge, as in `itWith(client('glob'))`. */
export const client = (name) => join(checkout, 'test/heavy/runtimes/node_modules', name);

/** Loads such a package. */
export function importClient(name) {
  return import(pathToFileURL(createRequire(client(name)).resolve(name)).href);
}

const RELEASES = { '0.1.0': 'a099096' };

/** Builds a release from the repository's history into `directory`, which then is that package, with its `dist`. */
export async function buildRelease(version, directory) {
  const archive = join(directory, 'release.tar');
  await run('git', ['-C', checkout, 'archive', '--output', archive, RELEASES[version]]);
  await run('tar', ['-xf', archive], { cwd: directory });
  symlinkSync(join(checkout, 'node_modules'), join(directory, 'node_modules'));
  await run('node_modules/.bin/tsc', ['--noCheck', '--declaration', 'false'], { cwd: directory });
  await run('node_modules/.bin/rolldown', ['--config'], { cwd: directory });
  return directory;
}
