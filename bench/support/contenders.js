// The file systems that take the same calls. Each is `{ fs, top, sync, cool }`: `sync()` makes everything durable, and
// `cool()` forgets what is cached, after which `fs` may be another object.
import * as syncCalls from 'node:fs';
import * as host from 'node:fs/promises';
import { join } from 'node:path';
import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { openImage } from 'btrfs-ts/node';
import { mkfsBtrfs } from '../../test/support/btrfs-progs.js';
import { run } from '../../test/support/commands.js';
import { makeSparseFile } from '../../test/support/images.js';
import { withLinuxMount } from '../../test/support/linux.js';
import { dropCaches, withScratch } from './report.js';

const withImage = (size, work) =>
  withScratch(async (scratch) => work(await mkfsBtrfs(makeSparseFile(join(scratch, 'disk.img'), size))));

/** The synchronous calls of `node:fs` or memfs, in the shape of the promised ones. */
function synchronous(calls) {
  const names = ['mkdir', 'writeFile', 'readFile', 'stat', 'readdir', 'unlink'];
  const open = (path, flags) => {
    const fd = calls.openSync(path, flags);
    return {
      read: (...args) => ({ bytesRead: calls.readSync(fd, ...args) }),
      write: (...args) => calls.writeSync(fd, ...args),
      sync: () => calls.fsyncSync(fd),
      close: () => calls.closeSync(fd),
    };
  };
  return { ...Object.fromEntries(names.map((name) => [name, calls[`${name}Sync`].bind(calls)])), open };
}

/** Us, on an image file that `mkfs.btrfs` made. */
export function onImage(work, { size = '4G', options } = {}) {
  return withImage(size, async (image) => {
    const side = { fs: await openImage(image, options), top: '', image, sync: () => side.fs.sync() };
    side.cool = async () => {
      await side.fs.unmount();
      dropCaches();
      side.fs = await openImage(image, options);
    };
    try {
      return await work(side);
    } finally {
      await side.fs.unmount();
    }
  });
}

/** Linux, on a loop mount of such an image. */
export function onLinux(work, { size = '4G', options = '', promised = true } = {}) {
  return withImage(size, (image) =>
    withLinuxMount(image, ['noatime', options], (top) => {
      const fs = promised ? host : synchronous(syncCalls);
      return work({ fs, top, image, sync: () => run('sync', ['-f', top]), cool: dropCaches });
    }),
  );
}

/** Us, on a `MemoryDevice`. */
export async function inMemory(work) {
  const device = new MemoryDevice('4G');
  await mkfs(device);
  const fs = await mount(device);
  return work({ fs, top: '', sync: () => fs.sync(), cool() {} }).finally(() => fs.unmount());
}

/** memfs, through its promises. */
export async function onMemfs(work) {
  const { memfs } = await import('memfs');
  return work({ fs: memfs().fs.promises, top: '', sync() {}, cool() {} });
}
