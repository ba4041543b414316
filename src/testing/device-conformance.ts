import { ignore, reasonOf } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import { SeededRandom } from '../base/random.js';
import { GiB, KiB, MiB } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import { isSynchronous } from '../task/device-requests.js';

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
const NEEDED_TO_BLOCK = ['readSync', 'writeSync', 'flushSync'] as const;
const BLOCKING_MEMBERS = [...NEEDED_TO_BLOCK, 'discardSync', 'resizeSync'] as const;

type BlockingMember = (typeof BLOCKING_MEMBERS)[number];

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
    const [data, check] = this.lendData(offset, length);
    await this.device.write(data, offset);
    check();
  }

  writeSync(offset: number, length: number): void {
    const [data, check] = this.lendData(offset, length);
    this.block('writeSync', data, offset);
    check();
  }

  async verify(offset = 0, length = SIZE, expected = this.model.subarray(offset, offset + length)): Promise<void> {
    const [into, check] = lendRoom(offset, length, expected);
    await this.device.read(into, offset);
    check();
  }

  verifySync(offset = 0, length = SIZE, expected = this.model.subarray(offset, offset + length)): void {
    const [into, check] = lendRoom(offset, length, expected);
    this.block('readSync', into, offset);
    check();
  }

  /** Calls a blocking member, which must have ended when it returns. */
  block<Name extends BlockingMember>(name: Name, ...args: Parameters<Required<BlockDevice>[Name]>): void {
    const result: unknown = (this.device[name] as (...given: unknown[]) => unknown)(...args);
    if (!(result instanceof Promise)) return;
    result.catch(ignore);
    throw new Unfinished(`${name} gave a promise, and must end before it returns`);
  }

  /** New bytes for a range, and what to call once they are written. */
  private lendData(offset: number, length: number): [Uint8Array, () => void] {
    const buffer = this.noise(length + 2);
    const data = buffer.subarray(1, -1);
    this.model.set(data, offset);
    const check = (): void => {
      expectSame(data, this.model.subarray(offset, offset + length), 'the buffer of a write was changed');
      // A device that kept the buffer now holds wrong bytes.
      buffer.fill(GUARD);
    };
    return [data, check];
  }
}

class Unfinished extends Error {}

/** A buffer for a read, and what to call once it is filled. */
function lendRoom(offset: number, length: number, expected: Uint8Array): [Uint8Array, () => void] {
  const buffer = new Uint8Array(length + 2).fill(GUARD);
  const check = (): void => {
    expectSame(buffer.subarray(1, -1), expected, `a read of ${length} bytes at ${offset} is wrong`);
    expectThat(buffer[0] === GUARD && buffer[length + 1] === GUARD, 'a read changed bytes outside its buffer');
    buffer.fill(GUARD);
  };
  return [buffer.subarray(1, -1), check];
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

function expectThrow(what: string, request: () => void): void {
  try {
    request();
  } catch (error) {
    if (error instanceof Unfinished) throw error;
    return;
  }
  throw new Error(`${what} did not fail`);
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

  async 'has readSync, writeSync and flushSync, or no blocking member'({ device }) {
    const given = BLOCKING_MEMBERS.filter((name) => device[name] !== undefined);
    const lacking = NEEDED_TO_BLOCK.filter((name) => typeof device[name] !== 'function');
    expectThat(given.length === 0 || lacking.length === 0, `it has ${given.join(', ')}, but no ${lacking.join(', ')}`);
  },

  async 'shows the same bytes to blocking calls as to promise calls'(tested) {
    if (!isSynchronous(tested.device)) return;
    tested.verifySync();
    for (let i = 0; i < 20; i++) tested.verifySync(...tested.pickRange());
    if (tested.device.readOnly) return;
    for (let i = 0; i < 10; i++) {
      const [first, second] = [tested.pickRange(), tested.pickRange()];
      tested.writeSync(...first);
      tested.verifySync(...first);
      tested.block('flushSync');
      await tested.verify(...first);
      await tested.write(...second);
      tested.verifySync(...second);
      await tested.device.flush();
    }
    tested.verifySync();
    await tested.verify();
  },

  async 'throws at a blocking request that it cannot serve, and goes on working'(tested) {
    const { device } = tested;
    if (!isSynchronous(device)) return;
    const zeros = new Uint8Array(BLOCK);
    for (const offset of [SIZE - DEVICE_SECTOR, SIZE, SIZE + 4 * GiB]) {
      expectThrow(`a readSync at ${offset}`, () => tested.block('readSync', zeros, offset));
      expectThrow(`a writeSync at ${offset}`, () => tested.block('writeSync', zeros, offset));
    }
    if (device.readOnly) expectThrow('a writeSync to a read-only device', () => tested.block('writeSync', zeros, 0));
    expectThat(device.size === SIZE, 'a write past the end changed the size');
    tested.verifySync(0, SIZE - DEVICE_SECTOR);
  },

  async 'has ended a discardSync or a resizeSync when it returns'(tested) {
    const { device } = tested;
    if (device.readOnly || !isSynchronous(device)) return;
    if (device.discardSync) {
      const [offset, length] = [BLOCK + DEVICE_SECTOR, MiB];
      tested.writeSync(0, offset + length + BLOCK);
      tested.block('discardSync', offset, length);
      tested.writeSync(offset, length);
      tested.verifySync();
      await tested.verify();
    }
    for (const size of device.resizeSync ? [2 * SIZE, MiB] : []) {
      tested.block('resizeSync', size);
      expectThat(device.size === size, `the size is ${device.size} after a resizeSync to ${size}`);
      tested.verifySync(0, Math.min(size, SIZE));
      const data = tested.noise(BLOCK);
      tested.block('writeSync', data, size - BLOCK);
      await tested.verify(size - BLOCK, BLOCK, data);
      expectThrow('a readSync past the new end', () => tested.block('readSync', data, size));
    }
  },
};

const keepsFlushedWrites: Check = async (tested, factory) => {
  if (!tested.device.readOnly) {
    for (let i = 0; i < 10; i++) await tested.write(...tested.pickRange());
    await tested.device.flush();
    if (isSynchronous(tested.device)) {
      tested.writeSync(...tested.pickRange());
      tested.block('flushSync');
    }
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
  if (!isSynchronous(tested.device)) return;
  blocks.reverse();
  for (const [i, offset] of offsets.entries()) tested.block('writeSync', blocks[i], offset);
  for (const [i, offset] of offsets.entries()) {
    tested.verifySync(offset, BLOCK, blocks[i]);
    await tested.verify(offset, BLOCK, blocks[i]);
  }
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
