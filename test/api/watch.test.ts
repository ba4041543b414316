import { watch as watchHost } from 'node:fs';
import * as host from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { tempDir } from '../support/judges.js';
import { codeOf } from '../support/outcomes.js';
import { withVolume } from '../support/volume.js';

const settled = () => new Promise(setImmediate);

/** The events so far, as text, in a list that grows. */
function record(files, path, options) {
  const events = [];
  const loop = async () => {
    for await (const { eventType, filename } of files.watch(path, options)) events.push(`${eventType} ${filename}`);
  };
  return { events, ended: loop() };
}

const withoutRepeats = (events) => events.filter((event, index) => event !== events[index - 1]);

describe('watch', () => {
  it.skipIf(process.platform !== 'linux')('reports what node:fs reports for a directory', () =>
    withVolume({}, async (fs) => {
      async function change(files, top) {
        await files.writeFile(`${top}/a`, 'x');
        await files.mkdir(`${top}/d`);
        await files.writeFile(`${top}/d/unseen`, 'x');
        await files.chmod(`${top}/a`, 0o600);
        await files.rename(`${top}/a`, `${top}/b`);
        await files.link(`${top}/b`, `${top}/c`);
        await files.unlink(`${top}/b`);
        await files.truncate(`${top}/c`, 9);
        await files.symlink('c', `${top}/last`);
      }
      const [top, theirs] = [tempDir(), []];
      const watcher = watchHost(top, (eventType, filename) => theirs.push(`${eventType} ${filename}`));
      await change(host, top);
      await expect.poll(() => theirs.at(-1)).toBe('rename last');
      watcher.close();
      const { events } = record(fs, '/');
      await change(fs, '');
      await settled();
      expect(withoutRepeats(events)).toEqual(withoutRepeats(theirs));
    }),
  );

  it('follows a file, and with recursive a whole tree, until the unmount', async () => {
    let file, tree;
    await withVolume({}, async (fs) => {
      await fs.mkdir('/top/d', { recursive: true });
      await fs.subvolumes.create('/top/d/s');
      const handle = await fs.open('/top/d/s/file', 'w');
      [file, tree] = [record(fs, '/top/d/s/file'), record(fs, '/top', { recursive: true })];
      await fs.rename('/top/d', '/top/e');
      await handle.write('x');
      await fs.writeFile('/elsewhere', 'x');
      await fs.unlink('/top/e/s/file');
    });
    await Promise.all([file.ended, tree.ended]);
    expect(file.events).toEqual(['change file', 'rename file']);
    expect(tree.events).toEqual(['rename d', 'rename e', 'change e/s/file', 'rename e/s/file']);
  });

  it("reports a transaction's changes at its commit, and never after a rollback", () =>
    withVolume({}, async (fs) => {
      const outside = record(fs, '/');
      for (const end of ['rollback', 'commit']) {
        const tx = await fs.begin();
        const inside = record(tx, '/');
        await tx.mkdir(`/${end}`);
        await settled();
        expect([inside.events, outside.events]).toEqual([[`rename ${end}`], []]);
        await tx[end]();
        await inside.ended;
      }
      await settled();
      expect(outside.events).toEqual(['rename commit']);
    }));

  it('ends with its signal, an overflow or a missing path', () =>
    withVolume({}, async (fs) => {
      const controller = new AbortController();
      const cancelled = codeOf(record(fs, '/', { signal: controller.signal }).ended);
      const flooded = codeOf(record(fs, '/', { maxQueue: 2, overflow: 'throw' }).ended);
      await fs.transaction((tx) => Promise.all(['/a', '/b', '/c'].map((path) => tx.mkdir(path))));
      controller.abort();
      const codes = await Promise.all([cancelled, flooded, codeOf(record(fs, '/missing').ended)]);
      expect(codes).toEqual(['ABORT_ERR', 'ERR_FS_WATCH_QUEUE_OVERFLOW', 'ENOENT']);
    }));
});
