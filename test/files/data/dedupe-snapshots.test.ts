import { describe, expect, it } from 'vitest';
import { collect } from '../../jobs/send/trees.js';
import { noise, withVolume } from '../../support/volume.js';

const addresses = async (fs, path) => (await fs.fiemap(path).toArray()).map(({ address }) => address);

/** `/twin` equals `file` of the read-only `/first` and `/second`, and shares nothing with them. */
async function prepare(fs, bytes) {
  await fs.subvolumes.create('/live');
  await fs.writeFile('/live/file', bytes);
  for (const path of ['/first', '/second']) await fs.subvolumes.snapshot('/live', path, { readOnly: true });
  await fs.writeFile('/twin', bytes);
  await fs.sync();
}

describe('dedupe into a read-only snapshot', () => {
  it.each([100, 300_000])('shares %d bytes, and the snapshots can still be sent', (length) =>
    withVolume({}, async (fs) => {
      await prepare(fs, noise(length));
      const { mtimeMs, ctimeMs } = await fs.stat('/second/file');
      expect(await fs.dedupe('/twin', '/second/file')).toBe(length);
      if (length > 4096) expect(await addresses(fs, '/second/file')).toEqual(await addresses(fs, '/twin'));
      expect(await fs.stat('/second/file')).toMatchObject({ mtimeMs, ctimeMs });
      await fs.mkdir('/in');
      await fs.receive(await collect(fs.send('/first')), '/in');
      await fs.receive(await collect(fs.send('/second', { parent: '/first' })), '/in');
      for (const path of ['/second/file', '/in/second/file'])
        expect((await fs.readFile(path)).equals(noise(length))).toBe(true);
      const range = { sourceOffset: 0, targetOffset: 0, length };
      await expect(fs.reflink('/twin', '/second/file', range)).rejects.toMatchObject({ code: 'EROFS' });
    }),
  );

  it('is refused while a send reads the target, and not the source', () =>
    withVolume({}, async (fs) => {
      await prepare(fs, noise(300_000));
      const stream = fs.send('/second', { parent: '/first' })[Symbol.asyncIterator]();
      await stream.next();
      for (const path of ['/first/file', '/second/file'])
        await expect(fs.dedupe('/twin', path)).rejects.toMatchObject({ code: 'EAGAIN' });
      expect(await fs.dedupe('/first/file', '/twin')).toBe(300_000);
      await stream.return();
      expect(await fs.dedupe('/twin', '/first/file')).toBe(300_000);
    }));

  it('is refused if a send begins while it compares', () =>
    withVolume({}, async (fs, device) => {
      await prepare(fs, noise(300_000));
      const stream = fs.send('/second', { parent: '/first' })[Symbol.asyncIterator]();
      device.read = async (into, offset) => {
        delete device.read;
        await stream.next();
        return device.read(into, offset);
      };
      await expect(fs.dedupe('/twin', '/second/file')).rejects.toMatchObject({ code: 'EAGAIN' });
      await stream.return();
    }));
});
