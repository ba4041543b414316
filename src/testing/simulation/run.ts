// A workload and every long job at once, on a volume whose every commit is judged.
import { contextOf } from '../../api/context.js';
import { hasCode, ignore } from '../../base/errors.js';
import type { Size } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { Scheduler } from '../../task/scheduler.js';
import { SeededScheduler } from '../../task/seeded-scheduler.js';
import { assertInvariants } from '../invariants.js';
import { SimulatedDisk } from '../simulated-disk.js';
import { SimulationError } from '../simulation-error.js';
import type { SimulationOptions } from '../simulation-options.js';
import { remountNowAndThen, runJobs } from './background.js';
import { metTransaction } from './clients/blocking.js';
import { castClients, ClientTargets } from './clients/cast.js';
import type { Client } from './clients/client.js';
import { afterPowerCut, digestOf, watchCommits } from './cuts.js';
import { causesOf, describeFailure, messageOf } from './failure.js';
import { chooseFeatures, CONDITIONS, describeVolume } from './features.js';
import { membersOf } from './layouts.js';
import { Picker } from './picker.js';
import { Program, type ProgramCode, TopLevelTargets } from './program.js';
import { type Participant, Stage, type Verdict } from './stage.js';
import { type PreparedVolume, prepareVolume, repeatable } from './volume.js';
import { wrapAll } from './wrappers.js';

const MOUNTS = 3;
/** Of all clients together, in one mount. */
const STEPS = 70;
/** Each is kept until the mount ends, with all that was written since the one before. Past this many, no job starts. */
const MOST_CUTS = 80;
/** The share of mounts of which one commit goes to an outside judge. */
const OUTSIDE_SHARE = 0.3;
/** On a seeded scheduler, these pass with the steps of its tasks. */
const COMMIT_SECONDS = 0.1;
/** A program's fault comes within 2 to this power of requests, at any scale alike, since its length is not known. */
const FAULT_SCALES = 8;

/** What is fixed of a run. The seed decides the rest. */
export interface Choices extends Pick<SimulationOptions, 'wrapDevice'> {
  /** Turns actions, jobs and conditions on or off. */
  readonly features?: Readonly<Record<string, boolean | undefined>>;
  /** Takes the place of the clients. */
  readonly program?: ProgramCode;
  readonly clients?: number;
  readonly mounts?: number;
  readonly schedulerSeed?: number;
  /** The bytes of one write. */
  readonly largest?: number;
  /** With these in the place of simulated disks, it runs on the real scheduler and with worker threads. */
  readonly newDevices?: (count: number, size: Size) => Promise<BlockDevice[]>;
  readonly lend?: Stage['lend'];
  /** Rejects if what a power cut has left is damaged. Tells whether it could judge. */
  readonly outsideJudge?: (members: BlockDevice[]) => Promise<boolean>;
  /** The share of mounts of which it sees one commit. */
  readonly outsideShare?: number;
  /** Called after each step and each cut that is judged. */
  readonly onCase?: () => void;
}

/** What a power cut at one moment leaves. */
interface Cut {
  readonly left: BlockDevice[];
  readonly verdicts: Verdict[];
  /** How many had begun. */
  readonly steps: number;
}

class Run {
  readonly stage: Stage;
  mounts = 0;
  readonly #isSimulated: boolean;
  readonly #synchronous: boolean;
  #open!: PreparedVolume['open'];
  /** The disks, or the real devices, that the next mount stands on. */
  #media: BlockDevice[] = [];
  #workers: Participant[] = [];
  #listener: Client | undefined;

  constructor(
    seed: number,
    private readonly choices: Choices,
  ) {
    const [pick, apart] = [new Picker(seed + 3), new Picker(seed + 5)];
    this.stage = new Stage(seed, chooseFeatures(pick, apart, choices.features), pick, apart);
    this.stage.lend = choices.lend;
    this.#isSimulated = !choices.newDevices;
    this.#synchronous = this.stage.features.has('blockingCalls');
  }

  async start(): Promise<void> {
    const { stage, choices } = this;
    const { seed } = stage;
    const order = new Picker(choices.schedulerSeed ?? seed + 5);
    const newScheduler = () =>
      this.#isSimulated ? new SeededScheduler(order.uint32(), this.#synchronous) : new Scheduler(this.#synchronous);
    const plan = describeVolume(stage.pick, stage.features);
    const wrap = (disks: BlockDevice[]) => this.#wrap(disks);
    const { disks, open } = await prepareVolume(seed, { ...plan, newDisks: choices.newDevices, wrap, newScheduler });
    this.#open = open;
    this.#useMedia(disks);
    stage.limits = { largest: choices.largest ?? plan.largest, tight: plan.tight };
    this.#cast(plan.layout.devices);
    const fs = await open(await wrap(disks));
    for (const each of stage.participants) await each.makeHome(fs);
    await fs.unmount();
  }

  /** One mount, from its first call to the judging of all its commits. */
  async mountOnce(): Promise<void> {
    const { stage } = this;
    const { pick, disks, counts } = stage;
    const unheard: unknown[] = [];
    await this.#mount((error) => unheard.push(error));
    const cuts: Cut[] = [];
    const keep = (left: BlockDevice[]) =>
      cuts.push({ left, verdicts: stage.participants.map((each) => each.atCut()), steps: stage.steps.length });
    const onCut = (left: BlockDevice[], isCommit: boolean) => {
      keep(left);
      if (isCommit) counts.commits++;
    };
    const stopWatching = watchCommits(disks, this.#synchronous ? 'writeSync' : 'write', pick, onCut, stage.devices);
    const ending = this.#planEnding();
    await this.#workAndUnmount(() => cuts.length < MOST_CUTS, unheard);
    stopWatching();

    for (const disk of disks) disk.setFaults();
    keep(this.#isSimulated ? afterPowerCut(disks) : this.#media);
    const isSampled = pick.chance(this.choices.outsideShare ?? OUTSIDE_SHARE) && !stage.everFailed;
    const sample = isSampled ? pick.below(cuts.length) : -1;
    for (const [index, cut] of cuts.entries())
      await this.#judge(cut, `cut ${index + 1} of ${cuts.length}`, index === sample);
    if (stage.faulted) counts.faults++;
    if (ending === 'powerCuts' || stage.faulted)
      this.#useMedia(afterPowerCut(disks, stage.features.has('reorderedRequests')));
  }

  #useMedia(media: BlockDevice[]): void {
    this.#media = media;
    this.stage.disks = media.filter((each) => each instanceof SimulatedDisk);
  }

  async #wrap(disks: BlockDevice[]): Promise<BlockDevice[]> {
    const { wrapDevice } = this.choices;
    return wrapDevice ? wrapAll(disks, wrapDevice) : disks;
  }

  #cast(devices: number): void {
    const { stage } = this;
    const { program, clients } = this.choices;
    if (program) {
      stage.jobPicker = new TopLevelTargets(stage.seed + 4, stage.limits, devices);
      this.#workers = [new Program(stage, program)];
      stage.participants.push(...this.#workers);
    } else {
      const targets = (stage.jobPicker = new ClientTargets(stage.seed + 4, stage.limits, devices));
      const { workers, listener } = castClients(stage, clients);
      [this.#workers, this.#listener] = [workers, listener];
      targets.clients = listener ? [...workers, listener] : workers;
      stage.participants.push(...targets.clients);
    }
    stage.jobPicker.tight = stage.features.has('resize');
  }

  async #mount(onUnexpected: (error: unknown) => void): Promise<void> {
    const { stage } = this;
    this.mounts++;
    stage.beginMount();
    stage.devices = await this.#wrap(this.#media);
    stage.fs = await this.#open(stage.devices, {
      ...repeatable(stage.seed + 5 + this.mounts),
      threadPool: this.#isSimulated ? 0 : 2,
      commitInterval: stage.features.has('timedCommits') ? COMMIT_SECONDS : 0,
      onError: (error) => stage.faulted || this.#isBalanceOutOfRoom(error) || onUnexpected(error),
    });
    if (stage.fs.readOnly) throw new Error(`it mounts read-only: ${stage.fs.warnings}`);
    for (const each of stage.participants) await each.resume(stage.fs);
  }

  /** A balance that the mount resumes may find no room, as one that is called may. That aborts nothing. */
  #isBalanceOutOfRoom(error: unknown): boolean {
    return (
      this.stage.tight &&
      hasCode(error, 'ENOSPC') &&
      error.reason.startsWith('resuming the unfinished balance failed: ')
    );
  }

  async #workAndUnmount(mayStartJob: () => boolean, unheard: readonly unknown[]): Promise<void> {
    const { stage } = this;
    const { counts, features } = stage;
    const { mount } = contextOf(stage.fs);
    // A crash or a purge may have undone an earlier filling.
    const opening = mount.store.height < 3 && features.has('deepTrees') ? ['fill'] : [];
    const steps = Math.ceil(STEPS / this.#workers.length) + 2;
    stage.working = true;
    const work = Promise.allSettled(this.#workers.map((each, index) => each.work(steps, index === 0 ? opening : [])));
    const jobs = () => runJobs(stage, mayStartJob, () => this.#listener?.prompt());
    const beside = [jobs(), stage.pick.chance(0.5) && jobs(), features.has('remounts') && remountNowAndThen(stage)];
    const watched = Promise.allSettled(beside);
    const outcomes: PromiseSettledResult<unknown>[] = await work;
    stage.working = false;
    outcomes.push(...(await watched), ...(await Promise.allSettled([this.#listener?.work(0)])));
    counts.height = Math.max(counts.height, mount.store.height);
    counts.onWorkers += mount.queues.pool.stats().threaded;
    const fault: unknown = outcomes.find((outcome) => outcome.status === 'rejected')?.reason ?? unheard[0];
    await this.#unmount().catch((error: unknown) => Promise.reject(fault ?? error));
    if (fault) throw fault;
  }

  /** Chooses what ends the mount, or fails under it: after a random number of steps, or of a program's requests. */
  #planEnding(): string {
    const { stage } = this;
    const { pick, disks } = stage;
    const { program, onCase } = this.choices;
    const delay = () => (program ? Math.floor(2 ** (FAULT_SCALES * pick.fraction())) - 1 : pick.below(30));
    const endings: Record<string, (() => void) | undefined> = {
      racedUnmounts: () => void this.#unmount().catch(ignore),
      powerCuts: () => disks[0].power.cutAt(disks[0].power.operations + 1 + delay()),
      deviceFailures: () => {
        stage.everFailed = true;
        pick.one(disks.filter(({ counts }) => counts.reads > 0)).inject('fail', { skip: delay() });
      },
    };
    const ending = pick.one(['quiet', ...Object.keys(endings).filter((name) => stage.features.has(name))]);
    let stepsToEnding = 1 + pick.below(STEPS);
    stage.noteStep = () => {
      if (--stepsToEnding === 0) endings[ending]?.();
      onCase?.();
    };
    if (program) endings[ending]?.();
    return ending;
  }

  #unmount(): Promise<void> {
    const { stage } = this;
    const acknowledge = stage.beginSync();
    const failed = (error: unknown) => (stage.explains(error) ? undefined : Promise.reject(error));
    return (stage.unmounting ??= this.#unmountInEitherForm().then(acknowledge, failed));
  }

  async #unmountInEitherForm(): Promise<void> {
    const { stage } = this;
    try {
      if (this.#synchronous && stage.pick.chance(0.5)) return stage.fs.unmountSync();
    } catch (error) {
      if (!metTransaction(error) || stage.transactions === 0) throw error;
    }
    return stage.fs.unmount();
  }

  async #judge({ left, verdicts, steps }: Cut, where: string, isSample: boolean): Promise<void> {
    const { stage, choices } = this;
    try {
      const devices = await this.#wrap(left);
      const members = await membersOf(devices);
      await assertInvariants(members, { data: true });
      // A program may have to write in order to recover. The disks are copies that nobody else uses.
      const fs = choices.program
        ? await this.#open(devices, { cacheSize: '64M' }, new SeededScheduler(stage.seed, this.#synchronous))
        : await this.#open(devices, { readOnly: true, cacheSize: '64M' }, new Scheduler());
      try {
        for (const verdict of verdicts) await verdict(fs);
      } catch (error) {
        await fs.unmount().catch(ignore);
        throw error;
      }
      await fs.unmount();
      stage.counts.cuts++;
      if (isSample && (await choices.outsideJudge?.(members))) stage.counts.judgedOutside++;
      choices.onCase?.();
    } catch (cause) {
      // The later steps had no part in it.
      stage.steps.length = steps;
      throw new Error(`${where}: ${messageOf(cause)}`, { cause });
    }
  }
}

/** The counts of a run, and a hash of what its simulated disks hold in the end. */
export type RunResult = Stage['counts'] & { digest: string };

/** Runs the workload of a seed. */
export async function runSimulation(seed: number, choices: Choices = {}): Promise<RunResult> {
  const run = new Run(seed, choices);
  const { stage } = run;
  try {
    await run.start();
    while (run.mounts < (choices.mounts ?? MOUNTS)) await run.mountOnce();
  } catch (error) {
    const steps = stage.steps.map(({ by, step }) => (by ? `${by}: ${step.name}` : step.name));
    const clients = choices.program ? '' : `, ${stage.participants.length} clients`;
    const lines = [
      ...describeFailure(`seed ${seed}${clients}, mount ${run.mounts}`, error, steps),
      `conditions: ${CONDITIONS.filter((name) => stage.features.has(name)).join(' ') || 'none'}`,
      `To replay it, call simulate with seed: ${seed} and the same other options.`,
    ];
    // The other causes only wrap the first, and would each be printed.
    throw new SimulationError(lines.join('\n'), seed, steps, { cause: causesOf(error).at(-1) });
  }
  return { ...stage.counts, digest: digestOf(stage.disks) };
}
