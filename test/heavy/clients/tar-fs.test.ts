import * as host from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { expect } from 'vitest';
import { itWith, run, tempDir, tempPath } from '../../support/judges.js';
import { client, importClient } from '../../support/runtimes.js';
import { noise } from '../../support/volume.js';
import { withNodeFs } from './volume.js';

const FILES = { empty: '', 'bin/tool': '#!/bin/sh\n', 'data/large': noise(3_000_001), [`data/${'ü'.repeat(99)}`]: 'x' };
const TIME = new Date('2020-02-02T02:02:02Z');

itWith(client('tar-fs'), 'tar')('tar-fs extracts what GNU tar packed, and packs the same tree again', async () => {
  const tar = (await importClient('tar-fs')).default;
  const [source, packed, repacked] = [tempDir(), tempPath('in.tar'), tempPath('out.tar')];
  for (const name of ['bin', 'data', 'vacant']) host.mkdirSync(join(source, name));
  for (const [path, data] of Object.entries(FILES)) host.writeFileSync(join(source, path), data);
  for (const path of Object.keys(FILES)) host.utimesSync(join(source, path), TIME, TIME);
  host.chmodSync(join(source, 'bin/tool'), 0o750);
  host.symlinkSync('bin/tool', join(source, 'symlink'));
  host.linkSync(join(source, 'bin/tool'), join(source, 'hard-link'));
  await run('tar', ['-cf', packed, '-C', source, '.']);

  await withNodeFs({}, { synchronous: false }, async (fs, volume) => {
    await pipeline(host.createReadStream(packed), tar.extract('/only-in-the-volume', { fs }));
    for (const [path, data] of Object.entries(FILES))
      expect(Buffer.compare(await volume.readFile(`/only-in-the-volume/${path}`), Buffer.from(data)), path).toBe(0);
    expect(await volume.stat('/only-in-the-volume/hard-link')).toMatchObject({ mode: 0o100750, nlink: 2 });
    expect(await volume.readlink('/only-in-the-volume/symlink')).toBe('bin/tool');

    await pipeline(tar.pack('/only-in-the-volume', { fs }), fs.createWriteStream('/out.tar'));
    await pipeline(fs.createReadStream('/out.tar'), host.createWriteStream(repacked));
  });

  const copy = tempDir();
  await run('tar', ['-xpf', repacked, '-C', copy]);
  await run('diff', ['-r', '--no-dereference', source, copy]);
  expect(host.statSync(join(copy, 'bin/tool')).mode).toBe(0o100750);
  expect(host.statSync(join(copy, 'data/large')).mtime).toEqual(TIME);
});
