// What Chromium cannot be made to do, with a stand-in for the browser's file.
import { afterEach, expect, it, vi } from 'vitest';
import { OpfsDevice } from '../../src/browser/opfs-device.js';

afterEach(() => void vi.unstubAllGlobals());

function stubFile(createSyncAccessHandle) {
  const directory = { getFileHandle: async () => ({ createSyncAccessHandle }), removeEntry: vi.fn() };
  vi.stubGlobal('FileSystemFileHandle', { prototype: { createSyncAccessHandle } });
  vi.stubGlobal('navigator', { storage: { getDirectory: async () => directory } });
  return directory;
}

it("waits for a lock that is refused in Safari's way, and then calls it busy", async () => {
  const lock = vi.fn().mockRejectedValue(new DOMException('The object is in an invalid state.', 'InvalidStateError'));
  stubFile(lock);
  await expect(OpfsDevice.open('disk.img')).rejects.toMatchObject({ code: 'EBUSY' });
  expect(lock).toHaveBeenCalledTimes(6);
});

it('keeps the old image if the one to replace it is beyond the quota', async () => {
  let size = 4096;
  const truncate = (wanted) => {
    if (wanted > 8192) throw new DOMException('no room', 'QuotaExceededError');
    size = wanted;
  };
  const { removeEntry } = stubFile(async () => ({ getSize: () => size, truncate, close: vi.fn() }));
  await expect(OpfsDevice.create('disk.img', '1M', { force: true })).rejects.toMatchObject({ code: 'ENOSPC' });
  expect([size, removeEntry.mock.calls.length]).toEqual([4096, 0]);
});
