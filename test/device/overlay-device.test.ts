import { expect, it, vi } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { OverlayDevice } from '../../src/device/overlay-device.js';
import { describeConformance, readBytes } from '../support/conformance.js';

/** Has no method that could change it, so a call to one fails the test. */
const onlyReadable = (device) => ({ size: device.size, readOnly: true, read: device.read.bind(device) });

describeConformance('conformance', {
  create: (contents) => new OverlayDevice(onlyReadable(MemoryDevice.from(contents))),
  createLarge: (size) => new OverlayDevice(onlyReadable(new MemoryDevice(size))),
});

it('keeps its changes on a second device, whose old contents never show', async () => {
  const [base, changes] = [MemoryDevice.from(Buffer.alloc(4096, 1)), MemoryDevice.from(Buffer.alloc(8192, 2))];
  const flush = vi.spyOn(changes, 'flush');
  const overlay = new OverlayDevice(base, changes);
  await overlay.write(Buffer.alloc(512, 3), 1024);
  await overlay.flush();
  expect(await readBytes(overlay)).toEqual(Buffer.alloc(4096, 1).fill(3, 1024, 1536));
  expect(await readBytes(base)).toEqual(Buffer.alloc(4096, 1));
  expect(await readBytes(changes, 1024, 512)).toEqual(Buffer.alloc(512, 3));
  expect(flush).toHaveBeenCalledOnce();
});

it('still shows the base after a failed write', async () => {
  const changes = new MemoryDevice(4096);
  vi.spyOn(changes, 'write').mockRejectedValue(new Error('full'));
  const overlay = new OverlayDevice(MemoryDevice.from(Buffer.alloc(4096, 1)), changes);
  await expect(overlay.write(Buffer.alloc(512), 0)).rejects.toThrow('full');
  expect(await readBytes(overlay)).toEqual(Buffer.alloc(4096, 1));
});

it('refuses unfit devices and requests', async () => {
  const base = new MemoryDevice('1M');
  expect(() => new OverlayDevice(base, base)).toThrow(/its own base/);
  expect(() => new OverlayDevice(base, new MemoryDevice('4K'))).toThrow(/has 4 KiB, and needs the base's 1 MiB/);
  expect(() => new OverlayDevice(base, onlyReadable(base))).toThrow(/EROFS/);
  await expect(new OverlayDevice(base).write(Buffer.alloc(100), 0)).rejects.toThrow(/multiples of 512/);
});
