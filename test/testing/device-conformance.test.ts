import { expect, it } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { deviceConformance } from '../../src/testing/device-conformance.js';

const ignore = () => undefined;
const blocking = (replace) => (sound) => ({
  ...Object.fromEntries(['readSync', 'writeSync', 'flushSync'].map((method) => [method, sound[method].bind(sound)])),
  ...replace(sound),
});

/** Each flaw: the case that must catch it, its complaint, and the methods that replace a sound device's. */
const FLAWS = {
  'a short read': [
    /reads any/,
    /is wrong/,
    (sound) => ({ read: (into, at) => sound.read(into.subarray(0, 65536), at) }),
  ],
  'a silent read past the end': [
    /past its end/,
    /did not fail/,
    (sound) => ({ read: (into, at) => sound.read(into, at).catch(ignore) }),
  ],
  'a kept buffer': [
    /reads back/,
    /is wrong/,
    (sound) => ({
      write: async (data, at) =>
        void sound
          .flush()
          .then(ignore)
          .then(() => sound.write(data, at)),
    }),
  ],
  'a racing read-modify-write': [
    /all at once/,
    /is wrong/,
    (sound) => ({
      async write(data, at) {
        const [start, block] = [at - (at % 4096), new Uint8Array(8192)];
        await sound.read(block, start);
        block.set(data, at - start);
        await sound.write(block, start);
      },
    }),
  ],
  'a wide discard': [/discards/, /is wrong/, (sound) => ({ discard: (at, length) => sound.discard(at, length + 512) })],
  'an ignored resize': [/resize/, /the size is/, () => ({ resize: async () => undefined })],
  'an offset of 32 bits': [
    /4 GiB/,
    /is wrong/,
    (sound) => ({ read: (into, at) => sound.read(into, at >>> 0), write: (data, at) => sound.write(data, at >>> 0) }),
  ],
  'a lone readSync': [/no blocking member/, /but no writeSync, flushSync/, () => ({ readSync: ignore })],
  'a flushSync that gives a promise': [/same bytes/, /gave a promise/, blocking(() => ({ flushSync: async () => {} }))],
  'blocking calls on a copy': [/same bytes/, /is wrong/, (sound) => blocking(ignore)(sound.clone())],
  'a buffer kept by writeSync': [
    /same bytes/,
    /is wrong/,
    blocking((sound) => ({ writeSync: (data, at) => queueMicrotask(() => sound.writeSync(data, at)) })),
  ],
  'a silent readSync past the end': [/cannot serve/, /did not fail/, blocking(() => ({ readSync: ignore }))],
  'a wide discardSync': [
    /discardSync/,
    /is wrong/,
    blocking((sound) => ({ discardSync: (at, length) => sound.discardSync(at, length + 512) })),
  ],
  'an ignored resizeSync': [/resizeSync/, /the size is/, blocking(() => ({ resizeSync: ignore }))],
  'a readSync with an offset of 32 bits': [
    /4 GiB/,
    /is wrong/,
    blocking((sound) => ({ readSync: (into, at) => sound.readSync(into, at >>> 0) })),
  ],
  'lost writes': [/opened again/, /is wrong/, (sound) => ({ stored: sound.clone() })],
};

it.each(Object.keys(FLAWS))('catches %s', async (flaw) => {
  const [name, complaint, replace] = FLAWS[flaw];
  const spoil = (sound) => ({
    size: sound.size,
    ...Object.fromEntries(['read', 'write', 'flush'].map((method) => [method, sound[method].bind(sound)])),
    ...replace(sound),
  });
  const cases = deviceConformance({
    create: (contents) => spoil(MemoryDevice.from(contents)),
    createLarge: (size) => spoil(new MemoryDevice(size)),
    reopen: (closed) => closed.stored,
  });
  await expect(cases.find((each) => name.test(each.name)).run()).rejects.toThrow(complaint);
});
