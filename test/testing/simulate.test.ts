// `simulate`, as its users call it. test/soak has more runs of the built-in clients.
import { toNodeFs } from 'btrfs-ts/fs';
import { simulate, SimulationError } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { runProgram } from '../support/examples.js';

const CALM = { powerCuts: false, deviceFailures: false, jobs: false };

/** Appends numbered lines, and promises that each will last. */
const journal = (flush) => ({
  async workload(fs, { random, step, acknowledge, acknowledged }) {
    for (let n = 0; n < 2; n++) {
      const line = `${acknowledged.length}:${random.below(1e9)}`;
      step(`append ${line}`);
      await fs.appendFile('/journal', `${line}\n`, { flush });
      acknowledge(line);
    }
  },
  async invariant(fs, { acknowledged }) {
    // As a recovery might, it writes.
    await fs.appendFile('/journal', '');
    const lines = (await fs.readFile('/journal', 'utf8')).split('\n');
    for (const line of acknowledged) if (!lines.includes(line)) throw new RangeError(`${line} is lost`);
  },
});

const failureOf = (options) =>
  simulate(options).then(
    () => expect.unreachable('it found nothing'),
    (error) => error,
  );

const wrapper = (disk, changes) => ({
  size: disk.size,
  read: (into, offset) => disk.read(into, offset),
  write: (data, offset) => disk.write(data, offset),
  flush: () => disk.flush(),
  ...changes,
});

describe('a program', () => {
  it('passes if it is crash-safe, beside faults and jobs, and one seed gives one digest', async () => {
    const options = { ...journal(true), powerCuts: true, deviceFailures: true, jobs: true };
    const first = await simulate({ seed: 3, ...options });
    expect(first.digest).toMatch(/^[0-9a-f]{64}$/);
    expect(Math.min(first.commitsJudged, first.faults, first.jobSteps)).toBeGreaterThan(0);
    expect(await simulate({ seed: 3, ...options })).toEqual(first);
    expect((await simulate({ seed: 2, ...options })).digest).not.toBe(first.digest);
  });

  it('is caught without its fsync, and fails in the same way again', async () => {
    const options = { seed: 3, ...journal(false), ...CALM };
    const error = await failureOf(options);
    expect(error).toBeInstanceOf(SimulationError);
    expect(error).toMatchObject({ seed: 3, cause: expect.any(RangeError) });
    expect(error.message).toMatch(/^seed 3, mount 1: cut 1 of \d+: the invariant failed: 0:\d+ is lost\n/);
    expect(error.message).toContain(`  1. ${error.steps[0]}\n`);
    expect(error.message).toContain('call simulate with seed: 3');
    const { message, steps } = await failureOf(options);
    expect([message, steps]).toEqual([error.message, error.steps]);
  });

  it('has each fsync judged with what was acknowledged by then, under blocking calls too', async () => {
    const seen = new Set();
    const result = await simulate({
      seed: 4,
      ...CALM,
      synchronous: true,
      workload(fs, { acknowledge }) {
        for (const name of ['/a', '/b']) acknowledge(toNodeFs(fs).writeFileSync(name, 'text', { flush: true }));
      },
      invariant: (_, { acknowledged }) => seen.add(acknowledged.length),
    });
    expect([...seen]).toEqual([0, 1, 2, 3, 4, 5, 6]);
    expect(result).toMatchObject({ faults: 0, jobSteps: 0 });
  });

  it.each([
    ['the workload failed: ENOENT', { workload: (fs) => fs.readFile('/absent') }],
    ['the workload failed: it must leave the volume mounted', { workload: (fs) => fs.unmount() }],
    ['the invariant failed: it gave false', { workload: (fs) => fs.begin(), invariant: () => false, jobs: true }],
  ])('fails with "%s"', async (words, options) => {
    expect((await failureOf({ seed: 4, ...CALM, ...options })).message).toContain(words);
  });
});

describe('a wrapper', () => {
  it('may move the bytes, and has every commit judged', async () => {
    const wrapDevice = (disk) =>
      wrapper(disk, {
        size: disk.size - 4096,
        write: (data, offset) => disk.write(data, offset + 4096),
        read: (into, offset) => disk.read(into, offset + 4096),
      });
    const { commitsJudged } = await simulate({ seed: 4, ...journal(true), ...CALM, wrapDevice });
    expect(commitsJudged).toBeGreaterThanOrEqual(6);
  });

  it('is caught by the built-in clients if it drops flushes', async () => {
    const wrapDevice = (disk) => wrapper(disk, { flush: async () => {} });
    const error = await failureOf({ seed: 1, ...CALM, wrapDevice });
    expect(error.message).toMatch(/^seed 1, \d+ clients, mount 1: cut \d+ of \d+: /);
    expect(error.steps[0]).toMatch(/^\/c\d+: /);
  });
});

it.each([
  [undefined, 'the options must be an object'],
  [{}, 'seed must be a whole number'],
  [{ seed: 0.5 }, 'seed must be a whole number'],
  [{ seed: 1, powercuts: true }, "did you mean 'powerCuts'?"],
  [{ seed: 1, jobs: 'yes' }, 'jobs must be true or false'],
  [{ seed: 1, workload: [] }, 'workload must be a function'],
  [{ seed: 1, invariant() {} }, 'an invariant needs a workload'],
  [{ seed: 1, wrapDevice() {} }, 'the result of wrapDevice must be a device'],
])('refuses %j', (options, words) => expect(simulate(options)).rejects.toThrow(words));

it('is not loaded until it is called', async () => {
  const hooks = `export const load = (url, context, next) =>
    url.includes('/simulation/') ? Promise.reject(new Error('loaded')) : next(url, context)`;
  const output = await runProgram(`
    import { register } from 'node:module';
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hooks)}`)});
    const { simulate } = await import('btrfs-ts/testing');
    await simulate({ seed: 1 }).catch(({ message }) => console.log(message));`);
  expect(output.trim()).toBe('loaded');
});
