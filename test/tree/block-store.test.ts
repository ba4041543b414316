import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
import { expect, it, vi } from 'vitest';
import { host } from '../../src/base/host-globals.js';
import { TreeBlock } from '../../src/tree/block.js';
import { finish } from '../support/volume.js';

/** Commits some hundred blocks, on a clock that only their sealing moves. */
async function commitSlowly(millisecondsForEachBlock) {
  const device = new MemoryDevice('256M');
  await mkfs(device);
  let [now, sealed, mostInOneTurn] = [0, 0, 0];
  vi.spyOn(host, 'now').mockImplementation(() => now);
  const fs = await mount(device, { threadPool: 0, commitInterval: 0 });
  for (let n = 0; n < 1500; n++) await fs.writeFile(`/${n}`, Buffer.alloc(2000, n));

  const { seal } = TreeBlock.prototype;
  vi.spyOn(TreeBlock.prototype, 'seal').mockImplementation(function (checksum) {
    if (sealed === 0) setImmediate(() => (sealed = 0));
    mostInOneTurn = Math.max(mostInOneTurn, ++sealed);
    now += millisecondsForEachBlock;
    seal.call(this, checksum);
  });
  const write = vi.spyOn(device, 'write');
  await fs.sync();
  const writes = write.mock.calls.map(([data, offset]) => [offset, data.length]);
  vi.restoreAllMocks();
  await finish(fs, device);
  return { mostInOneTurn, writes };
}

it('lets the event loop turn while a commit seals its blocks, and writes them in the same order', async () => {
  const [quick, slow] = [await commitSlowly(0), await commitSlowly(1)];
  expect(quick.mostInOneTurn).toBeGreaterThan(200);
  expect(slow.mostInOneTurn).toBeLessThanOrEqual(10);
  expect(slow.writes).toEqual(quick.writes);
});
