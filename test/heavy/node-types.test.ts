// Our declarations beside Node's own, and without any.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { attempt, tempDir } from '../support/judges.js';

const ANYWHERE = `
  import { createMemoryVolume, type NodeFs, toNodeFs } from 'btrfs-ts/fs';
  const volume = createMemoryVolume({ '/a': 'text', '/d': null });
  const fs: NodeFs = toNodeFs(volume);
  const text: string = fs.readFileSync('/a', 'utf8');
  const size: number = fs.statSync('/a').size + fs.readSync(fs.openSync('/a', 'r'), new Uint8Array(1));
  const names: string[] = [...fs.globSync('*'), ...fs.readdirSync('/'), fs.realpathSync.native('/')];
  const id: number = volume.transactionSync((tx) => tx.subvolumes.snapshotSync('/', '/b').id);
  fs.stat('/a', (error, stats) => error?.code ?? stats.size.toFixed());
  fs.readFile('/a', 'utf8', (error, read) => read.toUpperCase());
  fs.reflink('/a', '/c', (error) => error?.code);
  fs.watch('/', (kind, name) => name?.length).close();
  await (await fs.promises.open('/a')).punchHole(0, 1);
  await fs.promises.mkdtempDisposable('/t');
  // @ts-expect-error the file may be missing
  fs.statSync('/a', { throwIfNoEntry: false }).size;
  // @ts-expect-error so may this
  (await volume.stat('/a', { throwIfNoEntry: false })).size;
  // @ts-expect-error bytes are not text
  const wrong: string = fs.readFileSync('/a');
`;
const ON_NODE = `
  import type * as host from 'node:fs';
  import type * as hostPromises from 'node:fs/promises';
  import { promisify } from 'node:util';
  const asFs: typeof host = fs;
  const spread: typeof host = { ...fs };
  const asPromises: typeof hostPromises = volume;
  const handle: hostPromises.FileHandle = await volume.open('/a');
  const stats: host.Stats = await volume.stat('/a');
  const directory: host.Dir = await volume.opendir('/');
  const count: number = (await promisify(fs.write)(1, 'x')).bytesWritten;
`;

it.each([
  ["the project's @types/node", 'node_modules/@types', 'es2022'],
  ['the newest @types/node', 'test/heavy/runtimes/node_modules/@types', 'esnext'],
  ['the newest @types/node and the DOM', 'test/heavy/runtimes/node_modules/@types', 'esnext,dom'],
  ['no @types/node', undefined, 'es2022,dom'],
])('a program compiles with no cast, given %s', async (_, types, lib) => {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/btrfs-ts'));
  if (types) symlinkSync(resolve(types), join(cwd, 'node_modules/@types'));
  writeFileSync(join(cwd, 'program.mts'), ANYWHERE + (types ? ON_NODE : ''));
  const flags = `--noEmit --strict --target es2022 --lib ${lib} --module nodenext`;
  const result = await attempt(resolve('node_modules/.bin/tsc'), [...flags.split(' '), 'program.mts'], { cwd });
  expect(result).toMatchObject({ status: 0, stdout: '' });
});
