import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { CrashRecording, PowerSupply, SimulatedDisk } from '../../src/testing/index.js';
import { describeConformance, readBytes } from '../support/conformance.js';

const BLOCK = 4096;
const blocks = (value, count = 1) => Buffer.alloc(count * BLOCK, value);
const range = (count) => Array.from({ length: count }, (_, i) => i);
const digest = async (disk) =>
  createHash('sha1')
    .update(await readBytes(disk))
    .digest('hex');
const bitsSet = (bytes) =>
  [...bytes]
    .filter(Boolean)
    .map((byte) => byte.toString(2).replaceAll('0', ''))
    .join('').length;

/** One digit for each block, which must be whole. */
async function picture(disk) {
  const bytes = await readBytes(disk);
  const digit = (i) =>
    bytes.subarray(i * BLOCK, (i + 1) * BLOCK).equals(blocks(bytes[i * BLOCK])) ? bytes[i * BLOCK] : '?';
  return range(disk.size / BLOCK)
    .map(digit)
    .join('');
}

async function outcomes(disk, count = 200) {
  const pictures = await Promise.all(range(count).map((variant) => picture(disk.afterPowerCut({ variant }))));
  return [...new Set(pictures)].sort();
}

for (const options of [{}, { reorder: true }]) {
  describeConformance(`conformance with ${JSON.stringify(options)}`, {
    create: (contents) => SimulatedDisk.from(contents, options),
    createLarge: (size) => new SimulatedDisk(size, options),
    reopen: (closed) => closed.afterPowerCut({ keep: 'none' }),
  });
}

describe('a power cut', () => {
  it('keeps what was flushed, and any subset of the blocks that were not', async () => {
    const disk = new SimulatedDisk(3 * BLOCK);
    await disk.write(blocks(1, 3), 0);
    await disk.flush();
    await disk.write(blocks(2, 2), 0);
    await disk.write(blocks(3), BLOCK);
    expect(await outcomes(disk)).toEqual(['111', '121', '131', '211', '221', '231']);
    expect(await picture(disk.afterPowerCut({ keep: 'none' }))).toBe('111');
    expect(await picture(disk.afterPowerCut({ keep: 'all' }))).toBe('231');
  });

  it('may undo a discard, and a write that was in flight when the flush began', async () => {
    const disk = SimulatedDisk.from(blocks(1, 2));
    await Promise.all([disk.write(blocks(2), 0), disk.flush()]);
    await disk.discard(BLOCK, BLOCK);
    expect(await outcomes(disk)).toEqual(['10', '11', '20', '21']);
  });

  it('fails its own request and all later ones, on every disk of the supply', async () => {
    const power = new PowerSupply();
    const [first, second] = range(2).map(() => new SimulatedDisk(BLOCK, { power }));
    power.cutAt(2);
    await first.write(blocks(1), 0);
    for (const request of [first.flush(), second.write(blocks(1), 0), readBytes(second)]) {
      await expect(request).rejects.toThrow('EIO: the simulated disk has lost power');
    }
    expect([await outcomes(first, 30), await outcomes(second, 30)]).toEqual([['0', '1'], ['0']]);
    expect(() => power.cutAt(1)).toThrow(/the next is 3/);
  });

  it('does not bring back what a resize cut off', async () => {
    const disk = new SimulatedDisk(2 * BLOCK);
    await disk.write(blocks(1, 2), 0);
    await disk.resize(BLOCK);
    await disk.resize(2 * BLOCK);
    expect(await outcomes(disk, 30)).toEqual(['00', '10']);
  });
});

describe('faults', () => {
  async function picturesAfter(fault, count) {
    const pictures = new Set();
    for (const seed of range(40)) {
      const disk = new SimulatedDisk(3 * BLOCK, { seed, faults: { [fault]: 1 } });
      const code = await disk.write(blocks(1, count), BLOCK).catch((error) => error.code);
      pictures.add((code ?? '') + (await picture(disk)));
    }
    return [...pictures].sort();
  }

  it('tear, lose and misdirect a write', async () => {
    expect(await picturesAfter('failWrite', 2)).toEqual(['EIO000', 'EIO001', 'EIO010', 'EIO011']);
    expect(await picturesAfter('loseWrite', 1)).toEqual(['000']);
    expect(await picturesAfter('misdirectWrite', 1)).toEqual(['001', '100']);
  });

  it('flip one bit of a read, of a write, or at rest', async () => {
    const disk = new SimulatedDisk(2 * BLOCK);
    disk.inject('corruptRead');
    expect([bitsSet(await readBytes(disk)), bitsSet(await readBytes(disk))]).toEqual([1, 0]);
    const zeros = blocks(0, 2);
    disk.inject('corruptWrite');
    await disk.write(zeros, 0);
    expect([bitsSet(zeros), bitsSet(await readBytes(disk))]).toEqual([0, 1]);
    await disk.write(zeros, 0);
    const at = disk.flipBit(BLOCK, 100);
    await disk.flush();
    for (const each of [disk, disk.afterPowerCut()]) expect((await readBytes(each)).findIndex(Boolean)).toBe(at);
  });

  it('can lose writes for good in a failed flush, but only put them off in a lost one', async () => {
    const results = { failFlush: new Set(), loseFlush: new Set() };
    for (const [fault, seen] of Object.entries(results)) {
      for (const seed of range(20)) {
        const disk = new SimulatedDisk(BLOCK, { seed });
        await disk.write(blocks(1), 0);
        disk.inject(fault);
        const code = await disk.flush().catch((error) => error.code);
        const before = await picture(disk.afterPowerCut({ keep: 'none' }));
        await disk.flush();
        seen.add(`${code} ${before}${await picture(disk.afterPowerCut())}${await picture(disk)}`);
      }
    }
    expect(results).toEqual({ failFlush: new Set(['EIO 001', 'EIO 111']), loseFlush: new Set(['undefined 011']) });
  });

  it('befall the requests that were targeted, which are counted', async () => {
    const disk = new SimulatedDisk(2 * BLOCK);
    disk.inject('fail', { skip: 1, times: 2 });
    disk.inject('failRead', { times: Infinity, within: { offset: BLOCK, length: 1 } });
    const reads = () => [readBytes(disk, 0, BLOCK), readBytes(disk)];
    const requests = [disk.write(blocks(1), 0), disk.flush(), disk.discard(0, BLOCK), ...reads(), ...reads()];
    expect((await Promise.allSettled(requests)).map(({ reason }) => (reason ? 'x' : '.')).join('')).toBe('.xx.x.x');
    expect(disk.injected.map(({ fault }) => fault)).toEqual(['failFlush', 'failDiscard', 'failRead', 'failRead']);
    const bytes = { bytesRead: 6 * BLOCK, bytesWritten: BLOCK };
    expect(disk.counts).toEqual({ reads: 4, writes: 1, flushes: 1, discards: 1, mostInFlight: 7, ...bytes });
    disk.setFaults();
    expect(await picture(disk)).toBe('10');
  });

  it('and the order of completion depend on the seed alone', async () => {
    async function history(seed) {
      const faults = { failWrite: 0.2, misdirectWrite: 0.2 };
      const disk = new SimulatedDisk('1M', { seed, faults, reorder: true, latency: 0.5 });
      const order = [];
      await Promise.allSettled(range(30).map((i) => disk.write(blocks(i), i * BLOCK).finally(() => order.push(i))));
      return { order, injected: disk.injected, crashed: await digest(disk.afterPowerCut()) };
    }
    const [first, again, other] = await Promise.all([7, 7, 8].map(history));
    expect(again).toEqual(first);
    for (const key of Object.keys(first)) expect(other[key]).not.toEqual(first[key]);
  });

  it('are refused when they make no sense, as are unaligned requests', async () => {
    expect(() => new SimulatedDisk(BLOCK, { faults: { failWrites: 1 } })).toThrow(/unknown fault 'failWrites': use/);
    expect(() => new SimulatedDisk(BLOCK, { faults: { failRead: 5 } })).toThrow(/must be 0 to 1/);
    expect(() => new SimulatedDisk(BLOCK, { latency: -1 })).toThrow(/latency/);
    expect(() => new SimulatedDisk(BLOCK).afterPowerCut({ keep: 'some' })).toThrow(/keep must be/);
    await expect(readBytes(new SimulatedDisk(BLOCK), 1, 512)).rejects.toThrow(/multiples of 512/);
  });
});

it('takes at least its latency', async () => {
  const start = performance.now();
  await new SimulatedDisk(BLOCK, { latency: 20 }).flush();
  expect(performance.now() - start).toBeGreaterThan(17);
});

it('clones with its unflushed writes, and the two then part', async () => {
  const disk = new SimulatedDisk(2 * BLOCK);
  await disk.write(blocks(1), 0);
  const copy = disk.clone();
  await disk.write(blocks(2), BLOCK);
  await disk.flush();
  expect([await picture(copy), await outcomes(copy, 30), await outcomes(disk, 30)]).toEqual([
    '10',
    ['00', '10'],
    ['12'],
  ]);
});

describe('CrashRecording', () => {
  function makeDisks(options) {
    const power = new PowerSupply();
    return range(2).map(() => new SimulatedDisk(8 * BLOCK, { seed: 3, power, ...options }));
  }

  /** Commits versions as btrfs does: data in fresh blocks, flush, a pointer in block 0, flush. */
  async function commitVersions(disks, acknowledge, { barrier = true } = {}) {
    const onAll = (request) => Promise.all(disks.map(request));
    for (const version of [1, 2, 3]) {
      await onAll((disk) => disk.write(blocks(version, 2), 2 * version * BLOCK));
      if (barrier) await onAll((disk) => disk.flush());
      await onAll((disk) => disk.write(blocks(version), 0));
      await onAll((disk) => disk.flush());
      acknowledge(version);
    }
  }

  async function countBrokenStates(options, workload) {
    const disks = makeDisks(options);
    const recording = new CrashRecording(disks);
    await commitVersions(disks, (version) => recording.mark(version), workload);
    let broken = 0;
    for (const { disks, marks } of recording.states({ variants: 3 })) {
      for (const text of await Promise.all(disks.map(picture))) {
        const version = Number(text[0]);
        if (version < marks.length || text.slice(2 * version, 2 * version + 2) !== text[0].repeat(2)) broken++;
      }
    }
    return broken;
  }

  it('passes a sound commit, and catches a missing barrier and a lost flush', async () => {
    expect(await countBrokenStates({ reorder: true })).toBe(0);
    expect(await countBrokenStates({}, { barrier: false })).toBeGreaterThan(0);
    expect(await countBrokenStates({ faults: { loseFlush: 1 } })).toBeGreaterThan(0);
  });

  it('gives exactly the states that live cuts give', async () => {
    const options = { reorder: true, faults: { corruptWrite: 0.3 } };
    const recorded = makeDisks(options);
    const recording = new CrashRecording(recorded);
    await commitVersions(recorded, (version) => recording.mark(version));
    const states = [...recording.states({ variants: 2 })];
    expect(states).toHaveLength(2 * (24 + 1));
    for (const { operation, during, variant, marks, disks } of states) {
      const [live, acknowledged] = [makeDisks(options), []];
      if (during !== 'end') live[0].power.cutAt(operation);
      await commitVersions(live, (version) => acknowledged.push(version)).catch(() => undefined);
      const survivors = live.map((disk) => disk.afterPowerCut({ variant }));
      expect(await Promise.all(disks.map(digest))).toEqual(await Promise.all(survivors.map(digest)));
      expect(marks).toEqual(acknowledged);
    }
  });

  it('refuses disks that would not lose power together', () => {
    expect(() => new CrashRecording([new SimulatedDisk(BLOCK), new SimulatedDisk(BLOCK)])).toThrow(/same power supply/);
  });
});

describe('the Sync calls', () => {
  const STEPS = [
    ['write', blocks(1, 4), 0],
    ['flush'],
    ['write', blocks(2, 2), BLOCK],
    ['discard', 0, BLOCK],
    ['read', blocks(0), BLOCK],
    ['flush'],
    ['write', blocks(3, 4), 0],
  ];

  async function story(suffix, seed) {
    const faults = { failWrite: 0.3, failFlush: 0.3, corruptRead: 0.5, failDiscard: 0.3, misdirectWrite: 0.2 };
    const disk = new SimulatedDisk(8 * BLOCK, { seed, faults });
    const recording = new CrashRecording(disk);
    disk.power.cutAt(3 + (seed % 5));
    const codes = [];
    for (const [name, ...args] of STEPS) {
      const call = async () => disk[name + suffix](...args);
      codes.push(await call().catch(({ code }) => code));
    }
    const states = await Promise.all([...recording.states()].map(({ disks }) => digest(disks[0])));
    return { codes, states, injected: disk.injected, counts: disk.counts };
  }

  it('have the faults, power cuts and recording of the promise calls', async () => {
    for (const seed of range(20)) expect(await story('Sync', seed)).toEqual(await story('', seed));
  });

  it('have ended when they return, whatever the latency', () => {
    const disk = new SimulatedDisk(8 * BLOCK, { latency: 1000, reorder: true });
    const bytes = blocks(0);
    disk.writeSync(blocks(7), BLOCK);
    disk.flushSync();
    disk.afterPowerCut({ keep: 'none' }).readSync(bytes, BLOCK);
    expect(bytes).toEqual(blocks(7));
    disk.power.cut();
    expect(() => disk.flushSync()).toThrow(/lost power/);
  });
});
