import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { xxhash, XxhashStream } from '../../src/codec/checksum/xxhash.js';
import { decompressZstdStream } from '../../src/codec/zstd/stream-decoder.js';
import { collect, inChunks } from '../support/archives.js';
import { describeWith } from '../support/judges.js';
import { holds } from '../support/property.js';
import { noise, prose } from '../support/volume.js';

const MiB = 1 << 20;
const zstd = (input, ...args) => execFileSync('zstd', ['-c', ...args], { input, maxBuffer: 1 << 28 });
const decode = (bytes, chunk = 70_001) => collect(decompressZstdStream(inChunks(bytes, chunk)));

it('hashes in pieces as it does at once', () => {
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 100, size: 'max' })), (pieces) => {
    const [whole, digest, stream] = [Buffer.concat(pieces), Buffer.alloc(8), new XxhashStream()];
    xxhash.digest(whole, 0, whole.length, digest, 0);
    for (const piece of pieces) stream.update(piece);
    expect(stream.lowHalf()).toBe(digest.readUInt32LE(0));
  });
  holds(property);
});

it.each([
  ['dictionary 7', '010007010000'],
  ['window of 1 GiB', 'a000000040010000'],
  ['window of 2 GiB', `00a8${'02001000'.repeat(2000)}`],
])('refuses a frame that needs a %s by name', async (need, frame) => {
  const reading = async () => {
    for await (const chunk of decompressZstdStream(inChunks(Buffer.from(`28b52ffd${frame}`, 'hex'), 4096))) {
      expect(chunk.buffer.byteLength).toBeLessThan(200 * MiB);
    }
  };
  await expect(reading()).rejects.toMatchObject({ code: 'ENOTSUP', message: expect.stringContaining(need) });
});

describeWith('zstd')('zstd files', () => {
  it.each(['--long=31', '--long=27', '--zstd=wlog=21'])('finds matches across the window of %s', async (option) => {
    const data = Buffer.concat(Array(8).fill(Buffer.concat([noise((1.3 * MiB) | 0), prose(50_000)])));
    const stored = zstd(data, option);
    expect(stored.length).toBeLessThan(data.length / 2);
    expect((await decode(stored)).equals(data)).toBe(true);
  });

  it('joins frames, and passes over skippable ones', async () => {
    const skippable = Buffer.from('5e2a4d1803000000616263', 'hex');
    const parts = [prose(300_000), Buffer.alloc(0), noise(5), prose(1000, 2)];
    const frames = parts.flatMap((part, i) => [
      skippable,
      zstd(part, i % 2 ? '--no-check' : `--stream-size=${part.length}`),
    ]);
    expect((await decode(Buffer.concat(frames), 7)).equals(Buffer.concat(parts))).toBe(true);
  });

  it('gives the right bytes or an error, whatever is changed or cut', async () => {
    const data = prose(20_000);
    const stored = zstd(data);
    const property = fc.asyncProperty(fc.nat(stored.length - 2), fc.nat(8), async (at, bit) => {
      const damaged = Buffer.from(stored.subarray(0, bit === 8 ? at + 1 : undefined));
      damaged[at] ^= 1 << bit;
      await decode(damaged).then(
        (result) => expect(bit < 8 && result.equals(data)).toBe(true),
        (error) => expect(error.code).toMatch(/^(EIO|EINVAL|ENOTSUP)$/),
      );
    });
    await holds(property, 100);
  });
});
