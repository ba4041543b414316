// How every benchmark times its work and prints its ratios.
import { appendFileSync, writeFileSync } from 'node:fs';
import { whyMissing } from '../../test/support/availability.js';
import { makeScratch } from '../../test/support/images.js';

/** The milliseconds that `work` takes. */
export async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The least of several results of `measure`, which gives milliseconds or an object of them. */
export async function best(rounds, measure) {
  return (await bestInTurns(rounds, [measure]))[0];
}

/** `best` for each of several measures. They take turns, so that each meets the machine's quick and slow spells. */
export async function bestInTurns(rounds, measures) {
  const results = measures.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [side, measure] of measures.entries()) results[side].push(await measure());
  }
  return results.map(least);
}

function least(results) {
  if (typeof results[0] === 'number') return Math.min(...results);
  return Object.fromEntries(Object.keys(results[0]).map((key) => [key, Math.min(...results.map((all) => all[key]))]));
}

/**
 * For a difference of a few percent, which a machine's changing speed would hide: `measure(true)` and `measure(false)`
 * take turns, and the result is the pair of neighbours with the median ratio.
 */
export async function medianPair(rounds, measure) {
  const pairs = [];
  for (let round = 0; round < rounds; round++) {
    const pair = {};
    for (const on of round % 2 ? [true, false] : [false, true]) pair[on ? 'ours' : 'theirs'] = await measure(on);
    pairs.push(pair);
  }
  return pairs.sort((first, second) => first.ours / first.theirs - second.ours / second.theirs)[rounds >> 1];
}

/** A number to three digits, or as a whole one. */
export const figure = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

/** A row's target in words, if it has one. */
export const targetOf = ({ atMost, atLeast }) =>
  atMost ? `at most ${atMost}` : atLeast ? `at least ${atLeast}` : undefined;

/** Prints our figure as a share of a peer's. The target is `atMost` or `atLeast`, if there is one. */
export function report(workload, { ours, theirs, peer = 'Linux', unit = 'ms', atMost, atLeast }) {
  const ratio = ours / theirs;
  const met = !(ratio > atMost) && !(ratio < atLeast);
  const target = targetOf({ atMost, atLeast });
  const verdict = target ? `  [${target}: ${met ? 'met' : 'MISSED'}]` : '';
  console.log(`${workload}: ${figure(ratio)} of ${peer} (${figure(ours)} and ${figure(theirs)} ${unit})${verdict}`);
  const row = { workload, peer, unit, ours, theirs, ratio, atMost, atLeast, met: target ? met : undefined };
  if (process.env.BENCH_ROWS) appendFileSync(process.env.BENCH_ROWS, `${JSON.stringify(row)}\n`);
}

/** Whether Linux can mount btrfs here. If not, it says what is left out. */
export function linuxCanMount(subject) {
  const reason = whyMissing('linux');
  if (reason) console.log(`${subject}: left out, as ${reason}`);
  return !reason;
}

/** Makes the next reads cold, for us and for Linux alike. */
export function dropCaches() {
  writeFileSync('/proc/sys/vm/drop_caches', '3');
}

/** Runs `work` with a directory that is removed afterwards. */
export async function withScratch(work) {
  const scratch = makeScratch();
  try {
    return await work(scratch.path);
  } finally {
    scratch.remove();
  }
}
