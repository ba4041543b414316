import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { describeConformance, readBytes } from '../support/conformance.js';
import { holds } from '../support/property.js';

describeConformance('conformance', { create: MemoryDevice.from, createLarge: (size) => new MemoryDevice(size) });

it('holds 16 TiB in the memory of what was written, and gives that back', async () => {
  const device = new MemoryDevice('16T');
  const data = Buffer.alloc(8192, 'far');
  await device.write(data, 2 ** 43 - 4096);
  expect(await readBytes(device, 2 ** 43 - 4096, 8192)).toEqual(data);
  expect(device.writtenRanges()).toEqual([{ offset: 2 ** 43 - 65536, length: 131072 }]);
  expect(device.allocatedBytes).toBe(131072);
  expect(() => device.toBytes()).toThrow(/EFBIG: 16 TiB does not fit/);
  await device.discard(2 ** 43 - 4096, 4096);
  expect(device.allocatedBytes).toBe(65536);
  await device.discard(0, device.size);
  expect(device.allocatedBytes).toBe(0);
});

it('copies an image without its zeros', async () => {
  const image = Buffer.alloc(200_003);
  image[200_002] = 7;
  const device = MemoryDevice.from(image);
  image[200_002] = 8;
  expect(device.writtenRanges()).toEqual([{ offset: 196_608, length: 3395 }]);
  expect(device.toBytes()[200_002]).toBe(7);
});

it('refuses bad sizes, images and offsets', async () => {
  expect(() => new MemoryDevice(-1)).toThrow(/EINVAL/);
  expect(() => MemoryDevice.from('disk.img')).toThrow(/must be a Uint8Array/);
  for (const offset of [-512, 0.5, NaN, undefined]) {
    await expect(new MemoryDevice('1M').write(new Uint8Array(512), offset)).rejects.toMatchObject({ code: 'EINVAL' });
  }
});

it('behaves as a plain array does, and so does each clone', async () => {
  const place = fc.oneof(fc.nat(600), fc.constantFrom(0, 128, 256, 384)).map((sector) => sector * 512);
  const step = fc.tuple(fc.constantFrom('write', 'write', 'discard', 'resize', 'clone'), fc.nat(), place, place);
  const property = fc.asyncProperty(fc.array(step, { maxLength: 30, size: 'max' }), async (steps) => {
    const pairs = [{ device: new MemoryDevice('300K'), model: Buffer.alloc(300 * 1024) }];
    for (const [i, [kind, which, from, to]] of steps.entries()) {
      const pair = pairs[which % pairs.length];
      const { device, model } = pair;
      const [start, end] = [Math.min(from, to, model.length), Math.min(Math.max(from, to), model.length)];
      if (kind === 'write') await device.write(model.subarray(start, end).fill(i + 1), start);
      if (kind === 'discard') await device.discard(start, model.subarray(start, end).fill(0).length);
      if (kind === 'resize') await device.resize((pair.model = Buffer.concat([model], to)).length);
      if (kind === 'clone') pairs.push({ device: device.clone(), model: Buffer.from(model) });
    }
    for (const { device, model } of pairs) {
      expect(model.equals(await readBytes(device)) && model.equals(device.toBytes())).toBe(true);
    }
  });
  await holds(property, 60);
});
