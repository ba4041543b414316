import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { buildFromTar, exportTar, importTar, MemoryDevice } from 'btrfs-ts';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { gunzip } from '../../../src/platform/portable/codecs.js';
import {
  awkwardTree,
  collect,
  craftTar,
  describeTree,
  inChunks,
  sealHeader,
  sh,
  XATTRS,
} from '../../support/archives.js';
import { describeWith, tempDir, withLinuxMount } from '../../support/judges.js';
import { holds } from '../../support/property.js';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../../support/volume.js';

const UNTAR = `tar -xp ${XATTRS} --warning=no-timestamp --warning=no-unknown-keyword`;

describeWith(
  'tar',
  'bsdtar',
  'setfattr',
  'zstd',
  'linux',
)('archives of other tars', () => {
  it.each([
    ['GNU, old sparse maps', 'tar -cS --format=gnu .', {}],
    ['pax, sparse 0.0', `tar -cS --format=pax --sparse-version=0.0 ${XATTRS} .`, { features: { noHoles: false } }],
    [
      'pax, sparse 0.1, gzip',
      `tar -czS --format=pax --sparse-version=0.1 ${XATTRS} .`,
      { compress: 'lzo', checksum: 'xxhash' },
    ],
    ['pax, sparse 1.0, zstd', `tar -cS --zstd ${XATTRS} --acls .`, { compress: 'zstd', nodeSize: '8K' }],
    ['ustar', 'mkdir -p u/$(printf %099d/%040d 0 0); tar -c --format=ustar --no-recursion . u u/* u/*/* noise lib', {}],
    ['v7', 'tar -c --format=v7 --no-recursion . usr noise lib', {}],
    // bsdtar does not read back its own escapes in the names of xattrs, and errs in fractions of times before 1970.
    [
      'bsdtar',
      'touch -d 1960-01-01 etc/nothing; bsdtar -c --format=pax --options hdrcharset=BINARY -f - .',
      { compress: 'zlib' },
      'cp -a tree/. x',
    ],
  ])(
    '%s: Linux sees what tar -x gives, and GNU tar gets it back',
    async (_, create, options, untar = `${UNTAR} -f in.tar -C x`) => {
      const directory = await awkwardTree();
      await sh(directory, `(cd tree; ${create}) > in.tar; mkdir x back; ${untar}`);
      const expected = await describeTree(join(directory, 'x'));
      const device = new MemoryDevice(0);
      const tar = inChunks(readFileSync(join(directory, 'in.tar')), 9999);
      expect(await buildFromTar(device, tar, { threadPool: 0, ...options })).toEqual({ omitted: [] });
      expect(await withLinuxMount(device, 'ro', describeTree)).toEqual(expected);

      const fs = await mountForTest(device, { readOnly: true });
      const ours = await collect(exportTar(fs, '/'));
      await finish(fs, device);
      writeFileSync(join(directory, 'out.tar'), ours);
      await sh(directory, `${UNTAR} -f out.tar -C back`);
      expect(await describeTree(join(directory, 'back'))).toEqual(expected);
    },
  );
});

describeWith('tar', 'setfattr')('damaged archives', () => {
  it('adds all of an archive or nothing, whatever is changed in its headers', async () => {
    const directory = await awkwardTree();
    const names = './etc ./lib ./small-prose ./pipe ./hole ./gaps nnn*';
    await sh(directory, `cd tree; for at in 1 3 5 7 9; do echo x | dd of=gaps bs=8K seek=$at status=none; done`);
    const formats = ['gnu', 'pax --xattrs', 'pax --sparse-version=0.1'];
    const samples = await Promise.all(
      formats.map(async (format) =>
        Buffer.from(await sh(join(directory, 'tree'), `tar -cS --format=${format} ${names}`), 'latin1'),
      ),
    );
    const { fs, device } = await newVolume({ size: '64M' });
    const place = fc.oneof(fc.nat(511), fc.integer({ min: 100, max: 160 }), fc.nat(40));
    const change = fc.tuple(fc.nat(), place, fc.constantFrom(...Buffer.from('\0\n 01279/.=,-xgLS\x80\xff', 'latin1')));
    const outcomes = new Set();
    let serial = 0;
    const property = fc.asyncProperty(
      fc.nat(2),
      fc.array(change, { minLength: 1, maxLength: 4 }),
      async (sample, changes) => {
        const tar = Buffer.from(samples[sample]);
        const blocks = Array.from({ length: tar.length / 512 }, (_, i) => 512 * i);
        const isHeader = (at) => samples[sample].toString('latin1', at + 257, at + 262) === 'ustar';
        const targets = blocks.filter((at) => isHeader(at) || isHeader(at - 512));
        for (const [block, offset, value] of changes) {
          const at = targets[block % targets.length];
          tar[at + offset] = value;
          if (isHeader(at)) sealHeader(tar, at);
        }
        const to = `/${serial++}`;
        const error = await importTar(fs, tar, { to }).then(
          () => undefined,
          (error) => error,
        );
        outcomes.add(error?.code);
        if (!error) return;
        expect(error.name).toBe('BtrfsError');
        expect(await fs.readdir('/')).not.toContain(to.slice(1));
      },
    );
    await holds(property, 120);
    expect([...outcomes]).toEqual(expect.arrayContaining([undefined, 'EINVAL']));
    await finish(fs, device);
  });
});

describe('bad input', () => {
  const good = craftTar([
    ['a', prose(700)],
    ['b', 'x'],
  ]);
  const flipped = (bytes, at) =>
    Buffer.from(bytes).fill(
      ~bytes.at(at),
      (at + bytes.length) % bytes.length,
      ((at + bytes.length) % bytes.length) + 1,
    );

  it('is refused by its cause, and changes nothing', () =>
    withVolume({}, async (fs) => {
      for (const [tar, cause] of [
        [Buffer.alloc(0), /the source is empty/],
        [noise(2000), /not a tar archive/],
        [Buffer.from('\xfd7zXZ\0', 'latin1'), /an xz file: .*xz -dc/],
        [gzipSync('PK\x03\x04'), /a zip archive/],
        [good.subarray(0, 1000), /cut short/],
        [good.subarray(0, 1600), /cut short/],
        [good.subarray(0, 2048), /cut short/],
        [craftTar([['a'], ['h', '10 path=b\n', 'x']]).subarray(0, 1536), /cut short/],
        [gzipSync(good).subarray(0, -3), /damaged gzip data/],
        [flipped(gzipSync(good), -6), /damaged gzip data/],
        [flipped(good, 1540), /header at byte 1536 has a bad checksum/],
        [craftTar([['ok'], ['a/../../b']]), /could lead outside/],
        [craftTar([['ok'], ['a', 'missing', '1']]), /hard link to 'missing'/],
        [craftTar([['a'], ['a/b']]), /ENOTDIR.*'\/a\/b'/],
        [craftTar([['a/b'], ['a']]), /EISDIR/],
        [craftTar([['a', '', 'M']]), /another volume/],
        [craftTar([['h', '9 path=\n', 'x'], ['a']]), /pax record is malformed/],
        [craftTar([['h', `276 SCHILY.xattr.user.${'n'.repeat(251)}=v\n`, 'x'], ['a']]), /ERANGE/],
        ['archive.tar', /must be a Uint8Array/],
      ]) {
        await expect(importTar(fs, tar)).rejects.toThrow(cause);
      }
      expect(await fs.readdir('/')).toEqual([]);
    }));

  it('takes an archive that ends after a whole member, and says so', () =>
    withVolume({}, async (fs) => {
      for (const length of [2049, 2100, 2560, 2600]) {
        for (const tar of [inChunks(good.subarray(0, length), 100), gzipSync(good.subarray(0, length))]) {
          const { omitted } = await importTar(fs, tar, { to: `/${length}` });
          expect(omitted).toEqual([{ path: '.', reason: expect.stringContaining('no end mark') }]);
          expect(await fs.readFile(`/${length}/b`, 'utf8')).toBe('x');
        }
      }
    }));

  it('makes a regular file of a member of unknown type, and says so', () =>
    withVolume({}, async (fs) => {
      const flags = ['A', 'Z', '8', 'q'];
      const { omitted } = await importTar(fs, craftTar(flags.map((flag) => [flag, `data of ${flag}`, flag])));
      expect(omitted).toEqual(flags.map((path) => ({ path, reason: expect.stringContaining(`type '${path}'`) })));
      for (const flag of flags) expect(await fs.readFile(`/${flag}`, 'utf8')).toBe(`data of ${flag}`);
    }));

  it('tells what it leaves out', () =>
    withVolume({}, async (fs) => {
      const records = '30 SCHILY.xattr.com.apple.x=y\n' + '35 SCHILY.acl.default=user:ann:rw-\n';
      const { omitted } = await importTar(fs, Buffer.concat([craftTar([['h', records, 'x'], ['/a/']]), good]));
      expect(omitted.map(({ path, reason }) => `${path}: ${reason}`)).toEqual([
        expect.stringMatching(/^a: its ACL.*--xattrs/),
        expect.stringMatching(/^\.: all after the archive's end mark/),
        expect.stringMatching(/^a: the xattr 'com.apple.x'/),
      ]);
    }));
});

it("decodes gzip with a browser's streams too", async () => {
  const data = prose(200_000);
  const copies = (async function* () {
    for await (const chunk of inChunks(gzipSync(data), 1000)) yield Buffer.from(chunk);
  })();
  expect((await collect(gunzip(copies))).equals(data)).toBe(true);
});

describeWith('tar')('our archives', () => {
  it('keeps data at 5 GiB and data still in memory, and names a lone file', () =>
    withVolume({}, async (fs) => {
      const file = await fs.open('/far', 'w');
      await file.write('beyond', 5 * 2 ** 30);
      await file.truncate(9 * 2 ** 30);
      await file.close();
      const directory = tempDir();
      const tar = await collect(exportTar(fs, '/far'));
      writeFileSync(join(directory, 'far.tar'), tar);
      const read = 'tar -xf far.tar; stat -c %s far; dd if=far bs=1 skip=5G count=6 status=none';
      expect(await sh(directory, read)).toBe(`${9 * 2 ** 30}\nbeyond`);
      await importTar(fs, tar, { to: '/copy' });
      expect(await fs.fiemap('/copy/far').toArray()).toMatchObject([{ offset: 5 * 2 ** 30, length: 4096 }]);
    }));
});
