import { reasonOf } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import { SeededRandom } from '../base/random.js';
import { GiB, KiB, MiB } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';

/** How the conformance suite gets the devices that it tests. It closes each of them. @public */
export interface DeviceFactory {
  /** A new device that holds exactly `contents`. It may be read-only. */
  create(contents: Uint8Array): BlockDevice | Promise<BlockDevice>;
  /** A new writable device of `size` bytes, with any contents. Offsets past 4 GiB are tested only if this is given. */
  createLarge?(size: number): BlockDevice | Promise<BlockDevice>;
  /** Opens the storage of a closed device again. Durability is tested only if this is given. */
  reopen?(closed: BlockDevice): BlockDevice | Promise<BlockDevice>;
}

/** One test of the conformance suite. @public */
export interface ConformanceCase {
  /** What a device must do. */
  readonly name: string;
  /** Rejects with what the device did wrong. */
  run(): Promise<void>;
}

const SIZE = 2 * MiB + 3 * DEVICE_SECTOR;
const BLOCK = 4 * KiB;
const GUARD = 0xa5;

/** A device under test, beside the bytes that it should hold. */
class TestedDevice {
  readonly random = new SeededRandom(1);
  readonly model = this.noise(SIZE);
  device!: BlockDevice;

  noise(length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    this.random.fill(bytes);
    return bytes;
  }

  /** An offset and a length, of up to 160 KiB. */
  pickRange(): [number, number] {
    const sectors = 1 + this.random.below(this.random.chance(0.5) ? 16 : 320);
    return [this.random.below(SIZE / DEVICE_SECTOR - sectors + 1) * DEVICE_SECTOR, sectors * DEVICE_SECTOR];
  }

  async write(offset: number, length: number): Promise<void> {
    const buffer = this.noise(length + 2);
    const data = buffer.subarray(1, -1);
    this.model.set(data, offset);
    await this.device.write(data, offset);
    expectSame(data, this.model.subarray(offset, offset + length), 'the buffer of a write was changed');
    // A device that kept the buffer now holds wrong bytes.
    buffer.fill(GUARD);
  }

  async verify(offset = 0, length = SIZE, expected = this.model.subarray(offset, offset + length)): Promise<void> {
    const buffer = new Uint8Array(length + 2).fill(GUARD);
    await this.device.read(buffer.subarray(1, -1), offset);
    expectSame(buffer.subarray(1, -1), expected, `a read of ${length} bytes at ${offset} is wrong`);
    expectThat(buffer[0] === GUARD && buffer[length + 1] === GUARD, 'a read changed bytes outside its buffer');
    buffer.fill(GUARD);
  }
}

function expectThat(condition: boolean, complaint: string): void {
  if (!condition) throw new Error(complaint);
}

function expectSame(actual: Uint8Array, expected: Uint8Array, complaint: string): void {
  expectThat(actual.length === expected.length, `${complaint}: it has ${actual.length} bytes`);
  for (let i = 0; i < expected.length; i++) {
    if (actual[i] !== expected[i]) throw new Error(`${complaint}: byte ${i} is ${actual[i]}, not ${expected[i]}`);
  }
}

async function expectRejection(what: string, request: () => Promise<void>): Promise<void> {
  let promise: Promise<void>;
  try {
    promise = request();
  } catch (cause) {
    throw new Error(`${what} threw, and should have rejected: ${reasonOf(cause)}`, { cause });
  }
  const [{ status }] = await Promise.allSettled([promise]);
  expectThat(status === 'rejected', `${what} did not fail`);
}

type Check = (tested: TestedDevice, factory: DeviceFactory) => Promise<void>;

const CHECKS: Record<string, Check> = {
  async 'reads any run of sectors'(tested) {
    expectThat(tested.device.size === SIZE, `the size is ${tested.device.size}, not ${SIZE}`);
    await tested.verify();
    await tested.verify(SIZE - DEVICE_SECTOR, DEVICE_SECTOR);
    for (let i = 0; i < 20; i++) await tested.verify(...tested.pickRange());
    await allFinished(Array.from({ length: 32 }, () => tested.verify(...tested.pickRange())));
  },

  async 'rejects a request past its end, and goes on working'(tested) {
    const { device } = tested;
    for (const offset of [SIZE - DEVICE_SECTOR, SIZE, SIZE + 4 * GiB]) {
      await expectRejection(`a read at ${offset}`, () => device.read(new Uint8Array(BLOCK), offset));
      await expectRejection(`a write at ${offset}`, () => device.write(new Uint8Array(BLOCK), offset));
    }
    expectThat(device.size === SIZE, 'a write past the end changed the size');
    await tested.verify(0, SIZE - DEVICE_SECTOR);
  },

  async 'reads back each finished write, or refuses it if read-only'(tested) {
    if (tested.device.readOnly) {
      await expectRejection('a write to a read-only device', () => tested.device.write(new Uint8Array(BLOCK), 0));
      return tested.verify();
    }
    await tested.write(SIZE - DEVICE_SECTOR, DEVICE_SECTOR);
    await tested.write(DEVICE_SECTOR, MiB);
    for (let i = 0; i < 30; i++) {
      await tested.write(...tested.pickRange());
      await tested.verify(...tested.pickRange());
      if (i % 10 === 0) await tested.device.flush();
    }
    await tested.verify();
  },

  async 'takes writes to neighbouring sectors, reads and flushes all at once'(tested) {
    if (tested.device.readOnly) return;
    const requests: Promise<void>[] = [];
    for (let i = 0; i < 64; i++) {
      requests.push(tested.write(i * 3 * DEVICE_SECTOR, 3 * DEVICE_SECTOR), tested.verify(MiB + i * BLOCK, BLOCK));
      if (i % 16 === 0) requests.push(tested.device.flush());
    }
    await allFinished(requests);
    await tested.verify();
  },

  async 'discards only the range given, which can then be written again'(tested) {
    if (tested.device.readOnly || !tested.device.discard) return;
    const [offset, length] = [BLOCK + DEVICE_SECTOR, MiB];
    await tested.write(0, offset + length + BLOCK);
    await tested.device.discard(offset, length);
    await tested.verify(0, offset);
    await tested.verify(offset + length, SIZE - offset - length);
    await tested.write(offset, length);
    await tested.verify();
  },

  async 'keeps its contents through a resize'(tested) {
    const { device } = tested;
    if (device.readOnly || !device.resize) return;
    for (const size of [2 * SIZE, MiB]) {
      await device.resize(size);
      expectThat(device.size === size, `the size is ${device.size} after a resize to ${size}`);
      await tested.verify(0, Math.min(size, SIZE));
      const data = tested.noise(BLOCK);
      await device.write(data, size - BLOCK);
      await tested.verify(size - BLOCK, BLOCK, data);
      await expectRejection('a read past the new end', () => device.read(data, size));
    }
  },
};

const keepsFlushedWrites: Check = async (tested, factory) => {
  if (!tested.device.readOnly) {
    for (let i = 0; i < 10; i++) await tested.write(...tested.pickRange());
    await tested.device.flush();
  }
  await tested.device.close?.();
  tested.device = await factory.reopen!(tested.device);
  await tested.verify();
};

const reachesFarOffsets: Check = async (tested) => {
  // Each pair meets where an offset is cut to 31 or 32 bits.
  const offsets = [0, 2, 4, 6, 8].map((gibibytes) => gibibytes * GiB + BLOCK).concat(4 * GiB - DEVICE_SECTOR);
  const blocks = offsets.map(() => tested.noise(BLOCK));
  for (const [i, offset] of offsets.entries()) await tested.device.write(blocks[i], offset);
  for (const [i, offset] of offsets.entries()) await tested.verify(offset, BLOCK, blocks[i]);
};

/**
 * The tests that every `BlockDevice` should pass, for any test framework. An optional method is tested where the
 * device has it.
 *
 * @example
 * ```ts
 * for (const { name, run } of deviceConformance({ create: (contents) => MyDevice.from(contents) })) it(name, run);
 * ```
 * @public
 */
export function deviceConformance(factory: DeviceFactory): ConformanceCase[] {
  const makeCase = (name: string, check: Check, large = false): ConformanceCase => ({
    name,
    async run() {
      const tested = new TestedDevice();
      tested.device = await (large ? factory.createLarge!(9 * GiB) : factory.create(tested.model.slice()));
      try {
        await check(tested, factory);
      } finally {
        await tested.device.close?.();
      }
    },
  });
  const cases = Object.entries(CHECKS).map(([name, check]) => makeCase(name, check));
  if (factory.reopen) cases.push(makeCase('still holds flushed writes when opened again', keepsFlushedWrites));
  if (factory.createLarge) cases.push(makeCase('reaches offsets past 4 GiB', reachesFarOffsets, true));
  return cases;
}
