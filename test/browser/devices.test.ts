// The functions given to `evaluate` run in the page, where page/main.js has made the library's exports global.
import * as fs from 'node:fs';
import * as node from 'btrfs-ts/node';
import { afterAll, afterEach, beforeAll, expect, it } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { startSite } from '../support/chromium.js';
import { exampleOf } from '../support/examples.js';
import { btrfsCheck, describeWith, itWithProgs, tempImage, tempPath } from '../support/judges.js';
import { serveRanges } from '../support/range-server.js';

describeWith('chromium')('in Chromium', () => {
  let site, page;
  beforeAll(async () => {
    site = await startSite('test/browser/page');
    page = await site.open();
  });
  afterEach(() => expect(site.problems.splice(0)).toEqual([]));
  afterAll(() => site?.stop());

  it.each([
    ['BlobDevice', "conform('blob')", 10],
    ['OpfsDevice on the main thread', "conform('opfs')", 12],
    ['OpfsDevice in a worker', "inWorker('conform', 'opfs')", 12],
  ])('%s conforms', async (_, call, cases) => expect(await page.evaluate(call)).toEqual(Array(cases).fill('passed')));

  it('mounts an OpfsDevice synchronously in a worker, and only there', async () => {
    expect(await page.evaluate("inWorker('blockOnOpfs')")).toEqual(['second', 'first', 'EBADF']);
    const onThePage = await page.evaluate(async () => {
      const device = await OpfsDevice.open('blocking.img');
      const refusal = await outcome(mount(device, { synchronous: true }));
      const volume = await mount(device);
      const text = await volume.readFile('/notes.txt', 'utf8');
      await volume.unmount();
      await device.close();
      return [refusal, text];
    });
    expect(onThePage).toEqual(['ENOTSUP', 'second']);
  });

  it.each([false, true])('lends a volume between a page and its workers (isolated: %s)', async (isolated) => {
    const tab = await site.open(isolated);
    const outcomes = await tab.evaluate(async () => {
      const device = new globalThis.MemoryDevice('64M');
      await mkfs(device);
      const volume = await mount(device);
      const [toWorker, fromWorker] = [new MessageChannel(), new MessageChannel()];
      serve(volume, toWorker.port1);
      const [blocked, client] = await startInWorker('borrow', toWorker.port2);
      // An unlinked file keeps its data for as long as it is open.
      await volume.writeFile('/held', new Uint8Array(8 << 20));
      await volume.unlink('/held');
      const free = async () => (await volume.sync(), (await volume.statfs('/')).bfree);
      const whileOpen = await free();
      client.terminate();
      while ((await free()) < whileOpen + 2000) await new Promise((wake) => setTimeout(wake, 20));

      const [, server] = await startInWorker('lend', fromWorker.port1);
      const fs = await connect(fromWorker.port2);
      const seen = [await fs.promises.readFile('/a', 'utf8'), await outcome((async () => fs.statSync('/a'))())];
      const watcher = fs.watch('/');
      await fs.promises.stat('/');
      server.terminate();
      await new Promise((closed) => watcher.on('close', closed));
      return [blocked, ...seen, await outcome(fs.promises.stat('/'))];
    });
    await tab.close();
    expect(outcomes).toEqual([isolated || 'ENOTSUP', 'text', 'ENOTSUP', 'EBADF']);
  });

  it("runs the docs' example", async () => {
    // The page has what it imports as globals.
    const example = exampleOf('docs/browser.md', 'OpfsDevice.create').replaceAll(/^import .*/gm, '');
    const after = `const text = await fs.readFile('/monday/notes.txt', 'utf8');
      await fs.unmount(); await device[Symbol.asyncDispose](); await OpfsDevice.remove('volume.img'); return text;`;
    expect(await page.evaluate(`(async () => {${example}${after}})()`)).toBe('first draft');
  });

  it("runs a page's own module on Web Workers", async () => {
    const outcomes = await page.evaluate(async () => {
      const source = `export default (n) => 2 * n;
        export const close = () => new Promise(() => self.close());
        export const fail = () => { throw new RangeError('no') };`;
      const pool = new WorkerPool(URL.createObjectURL(new Blob([source], { type: 'text/javascript' })), { threads: 2 });
      const failures = ['close', 'fail'].map((name) => outcome(pool.submit(0, { export: name })));
      const results = await Promise.all([...failures, pool.submit(1), pool.submit(2)]);
      await pool.close();
      return results;
    });
    expect(outcomes).toEqual(['EIO', 'RangeError: no', 2, 4]);
  });

  it('refuses a second writer, in this tab or another, until the first has gone', async () => {
    const other = await site.open();
    await other.evaluate(async () => void (globalThis.held = await OpfsDevice.create('locked.img', '1M')));
    const intrude = () =>
      Promise.all(
        [
          OpfsDevice.open('locked.img'),
          OpfsDevice.create('locked.img', 512, { force: true }),
          OpfsDevice.remove('locked.img'),
        ].map(outcome),
      );
    const outcomes = await Promise.all([page.evaluate(intrude), other.evaluate(intrude)]);
    expect(outcomes.flat()).toEqual(Array(6).fill('EBUSY'));
    await other.close();
    expect(await page.evaluate(async () => (await OpfsDevice.open('locked.img')).size)).toBe(1 << 20);
  });

  it('names what is wrong with a call, and leaves no file behind', async () => {
    const outcomes = await page.evaluate(async () => {
      const device = await OpfsDevice.create('a/b.img', 512);
      await device.close();
      return [
        await outcome(device.flush()),
        await outcome(OpfsDevice.create('a/b.img', 512)),
        await outcome(OpfsDevice.open('a')),
        await outcome(OpfsDevice.open('a/../b.img')),
        await outcome(OpfsDevice.create('huge.img', '4P')),
        await outcome(OpfsDevice.open('huge.img')),
        (await OpfsDevice.getFile('a/b.img')).size,
      ];
    });
    expect(outcomes).toEqual(['EBADF', 'EEXIST', 'EISDIR', 'EINVAL', 'ENOSPC', 'ENOENT', 512]);
  });

  it('reads a picked file of 100 GiB, and notices when it changes', async () => {
    const path = tempImage('100G');
    const file = fs.openSync(path, 'r+');
    fs.writeSync(file, 'the end', 100 * 2 ** 30 - 7);
    await page.setInputFiles('input', path);
    const readEnd = async () => {
      const [device, bytes] = [new BlobDevice(document.querySelector('input').files[0]), new Uint8Array(512)];
      return [await outcome(device.read(bytes, device.size - 512)), new TextDecoder().decode(bytes.subarray(-7))];
    };
    expect(await page.evaluate(readEnd)).toEqual(['done', 'the end']);
    fs.futimesSync(file, 1000, 1000);
    fs.closeSync(file);
    expect((await page.evaluate(readEnd))[0]).toBe('ESTALE');
  });

  it('reads over HTTP from another origin that hides Content-Range, and names CORS if it is refused', async () => {
    const image = MemoryDevice.from(Buffer.alloc(300_000, 'abc'));
    const readEnd = async (url) => {
      const [device, bytes] = [await HttpDevice.open(url, { retries: 0 }), new Uint8Array(3)];
      await device.read(bytes, device.size - 3);
      return [device.size, new TextDecoder().decode(bytes)];
    };
    const open = await serveRanges(image, { 'Access-Control-Allow-Origin': '*' });
    expect(await page.evaluate(readEnd, open.url)).toEqual([300_000, 'abc']);
    await expect(page.evaluate(readEnd, (await serveRanges(image)).url)).rejects.toThrow(/CORS/);
  });

  it('fails only the call whose code cannot be downloaded', async () => {
    const offline = await site.open();
    await offline.route('**/scrub-pass-*', (route) => route.abort());
    const outcomes = await offline.evaluate(async () => {
      const device = new globalThis.MemoryDevice('64M');
      await mkfs(device);
      const volume = await mount(device);
      return [
        await outcome(volume.scrub()),
        await outcome(volume.writeFile('/a', 'b')),
        await outcome(volume.unmount()),
      ];
    });
    await offline.close();
    expect(outcomes).toEqual(['EIO', 'done', 'done']);
  });

  itWithProgs('keeps a compressed volume and its snapshot through a reload, and exports a sound image', async () => {
    const text = Array.from({ length: 200_000 }, (_, i) => `line ${i} of the first draft\n`).join('');
    const written = await page.evaluate(async (text) => {
      let answers = 0;
      globalThis.Worker = class extends Worker {
        constructor(...given) {
          super(...given);
          this.addEventListener('message', ({ data }) => {
            answers += data.outcomes?.filter(({ result }) => result?.compressed).length ?? 0;
          });
        }
      };
      const device = await OpfsDevice.create('volume.img', '64M');
      await mkfs(device);
      const volume = await mount(device, { compress: 'zstd', threadPool: 2 });
      // Until a worker has started, its work is done on this thread.
      for (let round = 0; round < 100 && answers === 0; round++) {
        await volume.writeFile('/notes.txt', text);
        await volume.sync();
      }
      await volume.subvolumes.snapshot('/', '/monday', { readOnly: true });
      await volume.writeFile('/notes.txt', 'second draft');
      await volume.sync();
      return { compressedByWorkers: answers > 0, crossOriginIsolated };
    }, text);
    expect(written).toEqual({ compressedByWorkers: true, crossOriginIsolated: false });

    // Neither unmounted nor closed.
    await page.reload();
    const read = await page.evaluate(async (text) => {
      const device = await OpfsDevice.open('volume.img');
      const volume = await mount(device);
      const found = [
        (await volume.readFile('/monday/notes.txt', 'utf8')) === text,
        await volume.readFile('/notes.txt', 'utf8'),
      ];
      await volume.unmount();
      await device.close();
      return found;
    }, text);
    expect(read).toEqual([true, 'second draft']);

    const download = page.waitForEvent('download');
    await page.evaluate(async () => {
      const href = URL.createObjectURL(await OpfsDevice.getFile('volume.img'));
      Object.assign(document.createElement('a'), { href, download: 'volume.img' }).click();
    });
    const exported = tempPath();
    await (await download).saveAs(exported);
    const [, used] = /found (\d+) bytes used/.exec(await btrfsCheck(exported));
    expect(Number(used)).toBeLessThan(text.length / 4);
    const volume = await node.openImage(exported, { threadPool: 0 });
    expect((await volume.readFile('/monday/notes.txt', 'utf8')) === text).toBe(true);
    await volume.unmount();
  });
});
