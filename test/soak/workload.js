// A seed gives a volume, and a run of random operations on it.
import { BtrfsError } from 'btrfs-ts';
import { JOBS } from '../../dist/testing/simulation/jobs.js';
import { LAYOUTS } from '../../dist/testing/simulation/layouts.js';
import { Picker } from '../../dist/testing/simulation/picker.js';
import { prepareVolume } from '../../dist/testing/simulation/volume.js';
import { Background } from './background.js';
import { OPERATIONS } from './operations.js';
import { readState } from './state.js';

/** How a sound volume may refuse a random call. */
const REFUSALS =
  'ENOENT EEXIST ENOTDIR EISDIR ENOTEMPTY EXDEV EINVAL EPERM EACCES EROFS ENOSPC EMLINK ENOTCONN ENXIO ENODATA EDQUOT'.split(
    ' ',
  );

/** The kinds of run. `largest` bounds one write, and `bulk` the files of `manyFiles`. */
export const SCENARIOS = {
  small: { share: 16, size: '96M', steps: 40, largest: 24_000, bulk: 8 },
  logging: { share: 8, size: '96M', steps: 40, largest: 16_000, bulk: 4, weights: { fsync: 30, sync: 1, rename: 12 } },
  /** Long jobs run beside writers and snapshots. */
  jobs: { share: 4, size: '96M', steps: 40, largest: 24_000, bulk: 8, jobFactor: 5, weights: { snapshot: 5 } },
  /** Every feature is on at once. */
  everything: {
    share: 3,
    size: '96M',
    steps: 40,
    largest: 24_000,
    bulk: 8,
    jobFactor: 3,
    layout: 'raid1',
    quotas: true,
    options: { compress: 'zstd:1', discard: true, autodefrag: true, hotTrack: true, reclaimThreshold: 50 },
  },
  /** It fills up, so calls fail, and commit half way in order to find room. */
  full: {
    share: 1,
    layout: 'single',
    size: '12M',
    steps: 50,
    largest: 1_200_000,
    bulk: 8,
    tight: true,
    weights: { snapshot: 0.5 },
  },
  /** Trees of three levels, which are dropped in several steps. */
  deep: {
    share: 0.25,
    layout: 'single',
    size: '96M',
    steps: 25,
    largest: 9000,
    bulk: 400,
    opening: ['subvolume', 'manyFiles', 'snapshot'],
    weights: { manyFiles: 0, snapshot: 4, deleteSubvolume: 10 },
  },
};

/** Picks the steps of one run. */
class StepPicker extends Picker {
  state = new Map();
  /** The paths that were touched last, since faults hide in what is done to one file in a row. */
  #recent = [];
  #weights = {};

  constructor(seed, scenario, devices) {
    super(seed, scenario, devices);
    this.scenario = scenario;
    this.bulk = scenario.bulk;
  }

  get crowded() {
    return this.state.size > 40 + this.bulk;
  }

  inode(kind) {
    const all = [...this.state].filter(([, inode]) => inode.kind === kind).map(([id, inode]) => ({ id, ...inode }));
    const recent = all.filter(({ path }) => this.#recent.includes(path));
    return this.one(recent.length > 0 && this.chance(0.6) ? recent : all);
  }

  subvolume() {
    const tops = [...this.state].filter(([id]) => id.endsWith(':256')).map(([, inode]) => inode);
    return this.one(tops.length > 1 && this.chance(0.7) ? tops.slice(1) : tops);
  }

  /** Names are few, so that they are used again. Long ones fill leaves quickly. */
  newPath() {
    const name = this.one('abcdefghijklmnop');
    return `${this.inode('directory').path}/${name < 'e' ? name.repeat(240) : name}`;
  }

  /** The next step: of the given operation if that has a target, or else of a random one. */
  step({ inside = false, operation } = {}) {
    const weights = (this.#weights[inside] ??= this.#weigh(inside));
    for (let name = operation ?? this.weighted(weights); ; name = this.weighted(weights)) {
      const step = OPERATIONS[name].plan(this);
      if (!step) continue;
      this.#recent = [step.target, ...this.#recent].slice(0, 3);
      return { ...step, name: `${name} ${step.target ?? ''}`.replace(/(.)\1{20,}/g, '$1…') };
    }
  }

  #weigh(inside) {
    const { weights, jobFactor = 1 } = this.scenario;
    const allowed = Object.entries(OPERATIONS).filter(([, { outside }]) => !(inside && outside));
    return Object.fromEntries(
      allowed.map(([name, { weight }]) => [name, weights?.[name] ?? weight * (name in JOBS ? jobFactor : 1)]),
    );
  }
}

/**
 * A new volume, and the means to run a workload on it. `disks` ends with blank ones. `choices` may fix the `scenario`
 * and `changes` to it, the `layout`, the `format`, the mount `options` and those of the `disks`. They may also
 * give `newDisks`, and a `newScheduler` for each mount.
 */
export async function prepare(seed, choices = {}) {
  const setup = new Picker(seed);
  const draw = (table) =>
    setup.weighted(Object.fromEntries(Object.entries(table).map(([name, { share }]) => [name, share])));
  const drawn = { scenario: draw(SCENARIOS), layout: draw(LAYOUTS) };
  const scenario = { ...SCENARIOS[choices.scenario ?? drawn.scenario], ...choices.changes };
  const layout = LAYOUTS[choices.layout ?? scenario.layout ?? drawn.layout];
  const { size, tight, quotas } = scenario;
  const options = { ...scenario.options, ...choices.options };
  const { disks, open } = await prepareVolume(seed, { ...choices, layout, size, tight, quotas, options });
  return { disks, open, layout, pick: new StepPicker(seed + 2, scenario, layout.devices) };
}

/** Whether an error is one that a sound volume may give. */
export const isRefusal = (error, fs) => error instanceof BtrfsError && REFUSALS.includes(error.code) && !fs.readOnly;

/**
 * Runs step number `n`, and gives the code of a refusal. `run.mark` is told what becomes durable. A job goes to
 * `run.background`; without one, the step waits for it, and so does the same each time.
 */
export async function runStep(fs, step, n, { mark = () => {}, background, ...run } = {}) {
  const attempt = (work) =>
    work().then(
      () => undefined,
      (error) => (isRefusal(error, fs) ? error.code : Promise.reject(error)),
    );
  const context = { sound: true, ...run, attempt, durable: () => mark({ durable: n }) };
  mark({ started: n + 1 });
  if (step.job) {
    const jobs = background ?? new Background();
    jobs.start(() => step.job(fs, context));
    return background ? undefined : jobs.finish();
  }
  const refusal = await attempt(() => step.run(fs, context));
  if (!refusal && step.durable) mark({ durable: n + 1 });
  if (!refusal && step.syncs) mark({ synced: step.syncs, at: n + 1 });
  return refusal;
}

/** The steps of a run, for the message of a failure. */
export const describeSteps = ({ steps }) =>
  steps.map(({ name, refusal }, n) => `  ${n + 1}. ${name} ${refusal ?? ''}`).join('\n');

/** Runs a workload under the `run` of `runStep`, and gives its `steps`, and the `states` before the first and after each. */
export async function runWorkload(fs, pick, run) {
  const history = { steps: [], states: [(pick.state = await readState(fs))] };
  try {
    for (let n = 0; n < pick.scenario.steps; n++) {
      const step = pick.step({ operation: pick.scenario.opening?.[n] });
      history.steps.push(step);
      step.refusal = await runStep(fs, step, n, run);
      history.states.push((pick.state = await readState(fs, pick.state)));
    }
    await run.background?.finish();
  } catch (cause) {
    throw new Error(`the workload failed: ${cause.message}\n${describeSteps(history)}`, { cause });
  }
  return history;
}
