import { once } from 'node:events';
import { expect, it, vi } from 'vitest';
import { createMemoryVolume, toNodeFs } from 'btrfs-ts/fs';
import { codeOf } from '../support/outcomes.js';
import { withVolume } from '../support/volume.js';

it('emits the changes that are not ignored, until it is closed', async () => {
  const fs = toNodeFs(createMemoryVolume({ '/d/inner': null, '/d/cache': null }));
  const controller = new AbortController();
  const seen = [];
  const ignore = ['*.log', 'cache/**', /\.tmp$/g, (name) => name === 'secret'];
  const watcher = fs.watch('/d', { recursive: true, ignore, signal: controller.signal }, (...event) =>
    seen.push(event),
  );
  for (const name of ['inner/a.log', 'cache/a', 'a.tmp', 'b.tmp', 'secret', 'inner/kept']) fs.mkdirSync(`/d/${name}`);
  expect(seen).toEqual([]);
  await once(watcher.unref().ref(), 'change');
  fs.mkdirSync('/d/late');
  controller.abort();
  await once(watcher, 'close');
  expect(seen).toEqual([['rename', 'inner/kept']]);
  expect(() => fs.watch('/d', { ignore: 5 })).toThrow(/ignore must be/);
  fs.watch('/nothing', { throwIfNoEntry: false }).close();
});

it('watches on a mount that cannot block, and closes at the unmount', async () => {
  let closed;
  await withVolume({}, async (volume) => {
    const watcher = toNodeFs(volume).watch('/', 'buffer');
    const changed = once(watcher, 'change');
    closed = once(watcher, 'close');
    await volume.mkdir('/made');
    expect(await changed).toEqual(['rename', Buffer.from('made')]);
  });
  await closed;
});

it("ends a loop that falls behind, with overflow: 'error'", async () => {
  const volume = createMemoryVolume();
  const events = volume.watch('/', { maxQueue: 1, overflow: 'error', ignore: 'b' });
  const first = events.next();
  for (const name of 'abc') toNodeFs(volume).mkdirSync(name);
  expect([(await first).value.filename, await codeOf(events.next())]).toEqual(['a', 'ERR_FS_WATCH_QUEUE_OVERFLOW']);
});

it('tells the listeners of watchFile when a file is missing, comes, changes and goes', async () => {
  const fs = toNodeFs(createMemoryVolume());
  const [sizes, other] = [[], vi.fn()];
  const watcher = fs.watchFile('/file', { interval: 1 }, (now, before) => sizes.push([before.size, now.size]));
  expect(fs.watchFile('file', other)).toBe(watcher);
  fs.unwatchFile('/file', other);
  await once(watcher, 'change');
  for (const data of ['a', 'abc', undefined, 'ab']) {
    if (data) fs.writeFileSync('/file', data);
    else fs.unlinkSync('/file');
    await once(watcher, 'change');
  }
  fs.unwatchFile('/file');
  await once(watcher, 'stop');
  expect([sizes.join(' '), other.mock.calls]).toEqual(['0,0 0,1 1,3 3,0 3,2', []]);
});
