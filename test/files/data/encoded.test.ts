import { readFile } from 'node:fs/promises';
import { deflateSync, inflateSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { itWithLinux, withLinuxMount } from '../../support/judges.js';
import { holds } from '../../support/property.js';
import { newVolume, noise, prose, withVolume } from '../../support/volume.js';

const deflated = (data, part = {}) => ({
  data: deflateSync(data),
  compression: 'zlib',
  length: data.length,
  decodedLength: data.length,
  decodedOffset: 0,
  sectorSize: 4096,
  ...part,
});

async function pieces(file) {
  const all = [];
  for (let at = 0, piece; (piece = await file.readEncoded(at)); at += piece.length) all.push([piece, at]);
  return all;
}

describe('encoded reads and writes', () => {
  it.each(['zlib', 'lzo', 'zstd'])('copy a file with %s extents, holes and plain data, as it is stored', (compress) =>
    withVolume({ options: { compress } }, async (fs) => {
      const source = await fs.open('/source', 'w+');
      await source.write(prose(300_000), 0, undefined, 0);
      await source.sync();
      await source.write(noise(4096), 0, undefined, 8192);
      await source.write(prose(50_001), 0, undefined, 524_288);
      const stored = await pieces(source);
      expect(stored.slice(0, 3)).toMatchObject([
        [{ compression: compress, length: 8192, decodedLength: 131_072, decodedOffset: 0 }, 0],
        [{ compression: 'none', length: 4096, data: noise(4096) }, 8192],
        [{ compression: compress, length: 118_784, decodedOffset: 12_288 }, 12_288],
      ]);
      await fs.remount({ compress: 'no' });
      const copy = await fs.open('/copy', 'w+');
      for (const [piece, at] of stored) await copy.writeEncoded(piece, at);
      expect((await fs.readFile('/copy')).equals(await fs.readFile('/source'))).toBe(true);
      const digest = (all) => all.map(([piece, at]) => [{ ...piece, data: piece.data.toString('base64') }, at]);
      expect(digest(await pieces(copy))).toEqual(digest(stored));
    }),
  );

  itWithLinux("store node:zlib's streams so that Linux reads them, inline too", async () => {
    const { fs, device } = await newVolume();
    for (const size of [3906, 100_001]) {
      const file = await fs.open(`/${size}`, 'w+');
      await file.writeEncoded(deflated(prose(size)), 0);
      expect(inflateSync((await file.readEncoded(0)).data).equals(prose(size))).toBe(true);
    }
    await fs.unmount();
    await withLinuxMount(device, 'ro', async (mounted) => {
      for (const size of [3906, 100_001]) expect((await readFile(`${mounted}/${size}`)).equals(prose(size))).toBe(true);
    });
  });

  it('mix with plain writes and truncation like any write, wherever they fall', () =>
    withVolume({ format: { features: { noHoles: false } } }, async (fs) => {
      const size = fc.oneof(
        fc.nat(8).map((count) => count * 4096),
        fc.nat(30_000),
        fc.nat(3000),
      );
      const step = fc.tuple(
        fc.constantFrom('encoded', 'encoded', 'plain', 'truncate', 'sync'),
        size,
        size,
        fc.constantFrom(0, 0, 4096, 100),
      );
      const property = fc.asyncProperty(
        fc.array(step, { maxLength: 8 }),
        fc.constantFrom(false, false, true),
        async (steps, nodatacow) => {
          await fs.rm('/file', { force: true });
          const file = await fs.open('/file', 'w+');
          await fs.setFlags('/file', { nodatacow });
          let model = Buffer.alloc(0);
          for (const [kind, at, given, decodedOffset] of steps) {
            const length = given || 1;
            const decoded = prose(decodedOffset + length + (decodedOffset && 5000), at);
            const data = decoded.subarray(decodedOffset, decodedOffset + length);
            if (kind === 'sync') await file.sync();
            else if (kind === 'truncate') await file.truncate((model = Buffer.concat([model], at)).length);
            else {
              await (kind === 'plain'
                ? file.write(data, 0, length, at)
                : file.writeEncoded(deflated(decoded, { decodedOffset, length }), at));
              data.copy((model = Buffer.concat([model, Buffer.alloc(Math.max(0, at + length - model.length))])), at);
            }
          }
          await file.close();
          expect((await fs.readFile('/file')).equals(model)).toBe(true);
        },
      );
      await holds(property, 150);
    }));

  it('refuse what makes no sense, and change nothing', () =>
    withVolume({}, async (fs) => {
      const file = await fs.open('/file', 'w');
      const refusals = [
        [{ compression: 'gzip' }, /'zlib', 'lzo', 'zstd' or 'none'/],
        [{ compression: 'lzo', sectorSize: 100 }, /sectorSize/],
        [{ decodedOffset: 4096 }, /past the end of the decoded data/],
        [{ decodedLength: 200_000 }, /at most 131072 bytes/],
        [{ length: 0 }, /cannot be empty/],
        [{ length: -1 }, /length must be an integer/],
      ];
      for (const [part, message] of refusals)
        await expect(file.writeEncoded(deflated(prose(9000), part), 0)).rejects.toThrow(message);
      await expect(file.readEncoded(0)).rejects.toMatchObject({ code: 'EBADF' });
      await expect((await fs.open('/file')).writeEncoded(deflated(prose(9000)), 0)).rejects.toMatchObject({
        code: 'EBADF',
      });
      expect((await file.stat()).size).toBe(0);
    }));
});
