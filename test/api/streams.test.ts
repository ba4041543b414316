import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { createGunzip, createGzip } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { codeOf } from '../support/outcomes.js';
import { noise, withVolume } from '../support/volume.js';

const DATA = noise(300_000);

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

describe("a file's streams", () => {
  it('work in a pipeline, and close their files', () =>
    withVolume({}, async (fs) => {
      const target = await fs.open('/packed', 'w');
      await pipeline(Readable.from([DATA]), createGzip(), target.createWriteStream({ flush: true }));
      const source = await fs.open('/packed');
      expect(DATA.equals(await pipeline(source.createReadStream(), createGunzip(), buffer))).toBe(true);
      expect([target.fd, source.fd]).toEqual([-1, -1]);
    }));

  it('take a range, and can leave the file open', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/file', '0123456789');
      const handle = await fs.open('/file', 'r+');
      const writer = handle.createWriteStream({ start: 2, autoClose: false });
      writer.cork();
      writer.write('a');
      await once(writer.end('b'), 'finish');
      expect(await text(handle.createReadStream({ start: 1, end: 4, autoClose: false }))).toBe('1ab4');
      expect([writer.bytesWritten, await handle.readFile('utf8')]).toEqual([2, '01ab456789']);
      await handle.close();
    }));

  it('report a failure and a signal', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/file', DATA);
      expect(await codeOf(pipeline(['x'], (await fs.open('/file')).createWriteStream()))).toBe('EBADF');
      const stream = (await fs.open('/file')).createReadStream({ signal: AbortSignal.abort() });
      expect(await codeOf(buffer(stream))).toBe('ABORT_ERR');
    }));

  it('give lines, and web streams', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/lines', 'one\r\ntwo\n\nlast');
      expect(await all((await fs.open('/lines')).readLines())).toEqual(['one', 'two', '', 'last']);
      await fs.writeFile('/file', DATA);
      const handle = await fs.open('/file');
      expect(DATA.equals(await buffer(handle.readableWebStream({ autoClose: true })))).toBe(true);
      expect(handle.fd).toBe(-1);
    }));
});

describe('closing a file', () => {
  const WRITERS = {
    stream(handle, options?) {
      const stream = handle.createWriteStream(options);
      stream.write('a');
      stream.write('b');
      stream.write('c');
    },
    'flushing stream': (handle) => handle.createWriteStream({ flush: true, emitClose: false }).end('abc'),
    'stream without autoClose': (handle) => WRITERS.stream(handle, { autoClose: false }),
    text: (handle) => handle.appendFile('abc', { flush: true }),
    list: (handle) => handle.writeFile(['a', 'b', 'c']),
    'writes and a close': (handle) => Promise.all([...[...'abc'].map((part) => handle.write(part)), handle.close()]),
  };

  it('keeps what was written before, as a commit does', () =>
    withVolume({}, async (fs) => {
      for (const [name, write] of Object.entries(WRITERS)) {
        const handle = await fs.open('/closed', 'w');
        await Promise.all([write(handle), handle.close()]);
        const tx = await fs.begin();
        await Promise.all([write(await tx.open('/committed', 'w')), tx.commit()]);
        for (const path of ['/closed', '/committed']) expect(await fs.readFile(path, 'utf8'), name).toBe('abc');
      }
      const handle = await fs.open('/closed', 'w');
      await Promise.all([handle.writeFile(Readable.from(['x', 'y'])), handle.close()]);
      const bytes = await fs.readFile('/closed');
      expect([String(bytes), bytes.buffer.byteLength]).toEqual(['xy', 2]);
    }));

  it('hangs on no stream that is idle, has failed or feeds its own file', () =>
    withVolume({}, async (fs) => {
      const [tx, silent] = [await fs.begin(), new PassThrough()];
      const inside = await tx.open('/file', 'w+');
      await inside.write('abc');
      inside.createReadStream();
      inside.createWriteStream();
      const late = codeOf(inside.writeFile(silent));
      await tx.commit();
      silent.end('late');
      expect(await late).toBe('EBADF');

      const reading = await fs.open('/file');
      await Promise.all([once(reading.createWriteStream({ autoClose: false }).end('x'), 'error'), reading.close()]);
      const doubled = await fs.open('/file', 'a+');
      await doubled.writeFile(doubled.createReadStream({ start: 0, end: 2 }));
      expect([doubled.fd, await fs.readFile('/file', 'utf8')]).toEqual([-1, 'abcabc']);
      (await fs.open('/file', 'a')).createWriteStream();
    }));

  it('follows a failed read of a web stream with autoClose', () =>
    withVolume({}, async (fs) => {
      const handle = await fs.open('/file', 'w');
      expect([await codeOf(buffer(handle.readableWebStream({ autoClose: true }))), handle.fd]).toEqual(['EBADF', -1]);
    }));
});

describe('an open directory', () => {
  it('gives each name once while the loop removes and adds names', () =>
    withVolume({}, async (fs) => {
      const names = Array.from({ length: 50 }, (_, index) => `${index}`);
      for (const name of names) await fs.writeFile(`/${name}`, '');
      const seen = [];
      for await (const { name } of await fs.opendir('/', { bufferSize: 7 })) {
        seen.push(name);
        await fs.rename(`/${name}`, `/${name}.done`);
      }
      expect(seen).toEqual(names);
    }));

  it('ends when it is removed', () =>
    withVolume({}, async (fs) => {
      await fs.mkdir('/d/e', { recursive: true });
      const directory = await fs.opendir('/d');
      await fs.rm('/d', { recursive: true });
      expect(await all(directory)).toEqual([]);
    }));
});
