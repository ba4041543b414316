// npm run soak -- [--minutes 10] [--only cuts,images] [--cases 100000] [--seed N]
//
// Runs the fault tests with new seeds until the time is up, or each kind has had its number of cases. The work runs in a
// thread with a 512 MiB heap, and a case that takes too long counts as a hang. `--only KIND --seed N` repeats a failure.
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { whyMissing } from '../support/availability.js';
import { resolveSnapshotExtents } from './backrefs.js';
import { runBlockingClients } from './concurrent/real-devices.js';
import { runClients } from './concurrent/run.js';
import { varyConfiguration } from './configurations.js';
import { damageImages } from './damaged-images.js';
import { failDevice } from './device-failures.js';
import { killWriters } from './kills.js';
import { askLinux } from './outside-judges.js';
import { cutPower } from './power-cuts.js';

/** `share` is each kind's part of the time. What works `onHost` runs in the main thread, and is never cut short. */
const KINDS = {
  concurrent: {
    run: async (seed, choices) => (await runClients(seed, choices)).commits,
    share: 12,
    counts: 'commits of concurrent clients',
  },
  blocking: {
    run: async (seed, choices) => (await runBlockingClients(seed, choices)).blocking,
    share: 4,
    counts: 'blocking calls beside worker threads',
  },
  backrefs: {
    run: async (seed, choices) => (await resolveSnapshotExtents(seed, choices)).resolved,
    share: 2,
    counts: 'extents resolved beside balances',
  },
  cuts: { run: cutPower, share: 6, counts: 'power cuts' },
  images: { run: damageImages, share: 12, counts: 'damaged images' },
  failures: { run: failDevice, share: 1.5, counts: 'failed device calls' },
  configurations: { run: varyConfiguration, share: 0.5, counts: 'configurations' },
  kills: { run: killWriters, share: 0.5, counts: 'killed writers', onHost: true },
  linux: { run: askLinux, share: 1, counts: 'cuts judged by btrfs check and Linux', onHost: true },
};
const HEAP_MIB = 512;
const HANG_SECONDS = 60;

function serve() {
  const onCase = () => {
    // The limit of the heap does not cover buffers.
    if (process.memoryUsage().arrayBuffers > HEAP_MIB << 20) throw new Error('a huge allocation');
    Atomics.add(workerData.pulse, 0, 1);
  };
  parentPort.on('message', async ({ kind, seed }) => parentPort.postMessage(await KINDS[kind].run(seed, { onCase })));
}

/** Runs seeds in a thread, and starts a new one after a failure. */
class Runner {
  #pulse = new Int32Array(new SharedArrayBuffer(4));
  #worker;

  async run(kind, seed) {
    const options = {
      workerData: { pulse: this.#pulse },
      resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB, maxYoungGenerationSizeMb: 96 },
    };
    const worker = (this.#worker ??= new Worker(new URL(import.meta.url), options));
    let watchdog;
    try {
      return await new Promise((resolve, reject) => {
        let last = -1;
        watchdog = setInterval(() => {
          if (last === this.#pulse[0]) reject(new Error(`no case ended within ${HANG_SECONDS} s`));
          last = this.#pulse[0];
        }, HANG_SECONDS * 1000);
        worker.removeAllListeners('error').once('error', reject).once('message', resolve).postMessage({ kind, seed });
      });
    } catch (error) {
      await this.stop();
      throw error;
    } finally {
      clearInterval(watchdog);
    }
  }

  async stop() {
    await this.#worker?.terminate();
    this.#worker = undefined;
  }
}

const framesOf = ({ stack = '' }) => (stack.match(/^ +at .*/gm) ?? []).slice(0, 5).join('\n');

function readArguments() {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { minutes: text, only: text, cases: text, seed: text } });
  const kinds =
    values.only?.split(',') ?? Object.keys(KINDS).filter((kind) => kind !== 'linux' || !whyMissing('linux'));
  if (!kinds.every((kind) => kind in KINDS)) throw new Error(`--only takes some of ${Object.keys(KINDS)}`);
  const number = (name, fallback) => {
    if (Number(values[name] ?? 0) >= 0) return values[name] === undefined ? fallback : Number(values[name]);
    throw new Error(`--${name} takes a number, not '${values[name]}'`);
  };
  return {
    kinds,
    minutes: number('minutes', values.cases ? Infinity : 10),
    cases: number('cases', Infinity),
    seed: number('seed'),
  };
}

async function main() {
  const { kinds, minutes, cases, seed: given } = readArguments();
  const tallies = kinds.map((kind) => ({ kind, ...KINDS[kind], cases: 0, seeds: 0, time: 0 }));
  let failed = 0;
  const report = () =>
    console.log(
      `${tallies.map((tally) => `${tally.cases} ${tally.counts} (${tally.seeds} seeds)`).join(', ')}; ${failed} seeds failed`,
    );
  const runner = new Runner();
  const progress = setInterval(report, 60_000);
  let end = performance.now() + minutes * 60_000;
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => (end = 0));
  while (performance.now() < end) {
    const open = tallies.filter((tally) => tally.cases < cases && (given === undefined || tally.seeds === 0));
    const [next] = open.sort((one, other) => one.time / one.share - other.time / other.share);
    if (!next) break;
    const [seed, started] = [given ?? randomInt(2 ** 31), performance.now()];
    try {
      next.cases += await (next.onHost ? next.run(seed) : runner.run(next.kind, seed));
    } catch (error) {
      failed++;
      console.error(
        `FAILED: npm run soak -- --only ${next.kind} --seed ${seed}\n${error.message}\n${framesOf(error.cause ?? error)}\n`,
      );
    }
    next.seeds++;
    next.time += performance.now() - started;
  }
  clearInterval(progress);
  await runner.stop();
  report();
  process.exitCode = failed > 0 ? 1 : 0;
}

if (isMainThread) await main();
else serve();
