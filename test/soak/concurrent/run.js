// Many clients and every long job at once, on a volume whose every commit is judged.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BtrfsError } from 'btrfs-ts';
import { assertInvariants } from 'btrfs-ts/testing';
import { contextOf } from '../../../dist/api/context.js';
import { isJobEnding, JOBS } from '../jobs.js';
import { membersOf } from '../layouts.js';
import { askProgsAbout } from '../outside-judges.js';
import { Picker, prepare } from '../workload.js';
import { ACTIONS } from './actions.js';
import { Client } from './client.js';
import { afterPowerCut, watchCommits } from './cuts.js';
import { chooseFeatures, describeVolume, weightsOf } from './features.js';

const MOUNTS = 3;
/** Of all clients together, in one mount. */
const STEPS = 70;
/** Each is kept until the mount ends, with all that was written since the one before. Past this many, no job starts. */
const MOST_CUTS = 80;
/** The share of mounts of which one commit goes to `btrfs check`. */
const ASK_PROGS = 0.3;
/** The jobs that report a failed read as damage. */
const CHECKS = ['scrub', 'checkInvariants'];

/** Picks the targets of jobs among the files of all clients. */
class JobPicker extends Picker {
  clients = [];

  inode(kind) {
    return this.one(this.clients).any((node) => node.kind === kind && (kind !== 'file' || node.data.length > 4096));
  }

  subvolume() {
    return this.one(this.one(this.clients).roots);
  }
}

class Run {
  counts = { commits: 0, done: 0, refused: 0, unknown: 0, jobSteps: 0, judgedByProgs: 0, height: 0 };
  #stepWaiters = [];
  #jobLoops = 0;

  constructor(seed, choices) {
    Object.assign(this, { seed, choices, pick: new Picker(seed + 3) });
    this.features = chooseFeatures(this.pick, choices.features);
    this.weights = weightsOf(ACTIONS, this.features);
    this.weightsInside = weightsOf(ACTIONS, this.features, ({ outside }) => !outside);
    this.jobWeights = weightsOf(JOBS, this.features);
  }

  /** Whether the volume may be nearly full, or at a quota. */
  get tight() {
    return this.limits.tight || this.jobPicker.tight;
  }

  /** Whether any write may be refused. */
  get mayRefuse() {
    return (
      this.limits.tight ||
      ['remounts', 'resize', 'limitQuota', 'removeDevice', 'convert'].some((name) => this.features.has(name))
    );
  }

  /** Whether a device has failed, or lost power, since the mount. */
  get faulted() {
    return this.disks.some((disk, index) => !disk.power.isOn || disk.injected.length > this.faultsBefore[index]);
  }

  /** Whether the mount may have dropped changes that it had accepted. */
  get wentBack() {
    return this.faulted && this.fs.readOnly;
  }

  /** Whether an error comes from the way in which this mount is being ended. */
  explains(error) {
    if (!(error instanceof BtrfsError)) return false;
    if (this.unmounting && error.code === 'EBADF') return true;
    return this.faulted && ['EIO', 'EROFS', 'EBADF'].includes(error.code) && !/internal check/.test(error.message);
  }

  /** Whether a sound volume may give this error for a valid call, having changed nothing. */
  isRefusal(error) {
    if (!(error instanceof BtrfsError) || error.cause || !this.mayRefuse) return false;
    return error.code === 'EROFS' ? this.features.has('remounts') : ['ENOSPC', 'EDQUOT'].includes(error.code);
  }

  /** Gives a function that declares durable what all clients have done by now. */
  beginSync() {
    const marks = this.clients.map(({ history }) => [history, history.resolved]);
    return () => marks.forEach(([history, resolved]) => (history.durable = Math.max(history.durable, resolved)));
  }

  noteStep() {
    if (--this.stepsToEnding === 0) this.endEarly();
    this.choices.onCase?.();
  }

  /** Resolves straight after a step of some job, or at its end. */
  nextJobStep() {
    return this.#jobLoops > 0 ? new Promise((wake) => this.#stepWaiters.push(wake)) : undefined;
  }

  async start() {
    const { pick, seed } = this;
    const prepared = await prepare(seed, describeVolume(pick, this.features));
    Object.assign(this, { disks: prepared.disks, open: prepared.open, limits: prepared.pick.scenario });
    this.jobPicker = new JobPicker(seed + 4, this.limits, prepared.layout.devices);
    this.jobPicker.tight = this.features.has('resize');
    const count = this.choices.clients ?? pick.one([1, 2, 3, 5, 8, 1 + pick.below(20), 20]);
    const owners = pick.one([0, 0.3, 1]);
    this.clients = Array.from({ length: count }, (_, index) => new Client(this, index, pick.chance(owners)));
    this.jobPicker.clients = this.clients;
    this.fs = await this.open(this.disks);
    for (const client of this.clients) await client.makeHome();
    await this.fs.unmount();
  }

  /** One mount, from its first call to the judging of all its commits. */
  async mountOnce(isFirst) {
    const { pick, clients, disks } = this;
    const cuts = (this.cuts = []);
    const progress = () => clients.map((client) => client.progress);
    this.faultsBefore = disks.map(({ injected }) => injected.length);
    this.unmounting = undefined;
    const unheard = [];
    this.fs = await this.open(disks, { onError: (error) => this.faulted || unheard.push(error) });
    if (this.fs.readOnly) throw new Error(`it mounts read-only: ${this.fs.warnings}`);
    for (const client of clients) await client.resume();
    const stopWatching = watchCommits(disks, pick, (left, isCommit) => {
      cuts.push({ left, progress: progress() });
      if (isCommit) this.counts.commits++;
    });

    const ending = this.#planEnding();
    const opening = isFirst && this.features.has('deepTrees') ? ['fill'] : [];
    const steps = Math.ceil(STEPS / clients.length) + 2;
    this.working = true;
    const work = Promise.allSettled(clients.map((client, index) => client.work(steps, index === 0 ? opening : [])));
    const beside = [
      this.#runJobs(),
      pick.chance(0.5) && this.#runJobs(),
      this.features.has('remounts') && this.#remountNowAndThen(),
    ];
    const watched = Promise.allSettled(beside);
    const outcomes = await work;
    this.working = false;
    outcomes.push(...(await watched));
    this.counts.height = Math.max(this.counts.height, contextOf(this.fs).mount.store.height);
    const fault = outcomes.find(({ reason }) => reason)?.reason ?? unheard[0];
    await this.#unmount().catch((error) => Promise.reject(fault ?? error));
    if (fault) throw fault;
    stopWatching();

    for (const disk of disks) disk.setFaults();
    const last = afterPowerCut(disks);
    cuts.push({ left: last, progress: progress() });
    const sample = pick.chance(this.choices.askProgs ?? ASK_PROGS) && !this.everFailed ? pick.below(cuts.length) : -1;
    for (const [index, cut] of cuts.entries())
      await this.#judge(cut, `cut ${index + 1} of ${cuts.length}`, index === sample);
    if (ending === 'powerCuts' || this.faulted)
      this.disks = afterPowerCut(disks, this.features.has('reorderedRequests'));
  }

  /** Chooses what ends the mount, or fails under it, after a random number of steps. */
  #planEnding() {
    const { pick, disks } = this;
    const endings = {
      racedUnmounts: () => this.#unmount().catch(() => {}),
      powerCuts: () => disks[0].power.cutAt(disks[0].power.operations + 1 + pick.below(30)),
      deviceFailures: () => {
        this.everFailed = true;
        pick.one(disks.filter(({ counts }) => counts.reads > 0)).inject('fail', { skip: pick.below(30) });
      },
    };
    const ending = pick.one(['quiet', ...Object.keys(endings).filter((name) => this.features.has(name))]);
    this.stepsToEnding = 1 + pick.below(STEPS);
    this.endEarly = endings[ending] ?? (() => {});
    return ending;
  }

  #unmount() {
    const acknowledge = this.beginSync();
    const failed = (error) => (this.explains(error) ? undefined : Promise.reject(error));
    return (this.unmounting ??= this.fs.unmount().then(acknowledge, failed));
  }

  /** Runs one job after another for as long as the clients work. */
  async #runJobs() {
    const { jobPicker: pick, fs, disks } = this;
    if (Object.keys(this.jobWeights).length === 0) return;
    const wakeWaiters = () => this.#stepWaiters.splice(0).forEach((wake) => wake());
    this.#jobLoops++;
    try {
      while (this.working && !this.unmounting && this.cuts.length < MOST_CUTS) {
        const name = pick.weighted(this.jobWeights);
        const stop = new AbortController();
        let stepsToAbort = this.features.has('abortedJobs') && pick.chance(0.5) ? 1 + pick.below(6) : Infinity;
        const onProgress = () => {
          this.counts.jobSteps++;
          if (--stepsToAbort === 0) stop.abort();
          wakeWaiters();
        };
        const context = { disks, sound: this.#isSound, job: { signal: stop.signal, onProgress } };
        await JOBS[name]
          .plan(pick)?.(fs, context)
          .catch((cause) => {
            if (isJobEnding(cause) || this.explains(cause) || (CHECKS.includes(name) && this.faulted)) return;
            throw new Error(`${name} failed: ${cause.message}`, { cause });
          });
        wakeWaiters();
        await nextTurn();
      }
    } finally {
      this.#jobLoops--;
      wakeWaiters();
    }
  }

  /** A failed write, or one that a power cut has torn, leaves copies that differ. */
  get #isSound() {
    return !this.everFailed && !this.features.has('powerCuts');
  }

  async #remountNowAndThen() {
    const { pick, fs } = this;
    try {
      while (this.working && !this.unmounting) {
        const { done } = this.counts;
        const wait = pick.below(60);
        while (this.working && this.counts.done < done + wait) await nextTurn();
        const changes = { compress: pick.one(['no', 'lzo', 'zstd:1']), cacheSize: pick.one([0, '64M']) };
        const acknowledge = this.beginSync();
        if (pick.chance(0.6)) await fs.remount({ readOnly: true }).then(acknowledge);
        await fs.remount({ readOnly: false, ...changes });
      }
    } catch (cause) {
      if (!this.explains(cause)) throw new Error(`a remount failed: ${cause.message}`, { cause });
    }
  }

  async #judge({ left, progress }, where, withProgs) {
    try {
      const members = await membersOf(left);
      await assertInvariants(members, { data: true });
      const fs = await this.open(left, { readOnly: true, cacheSize: '64M' });
      for (const [index, client] of this.clients.entries()) await client.judge(fs, progress[index]);
      await fs.unmount();
      if (withProgs && (await askProgsAbout(members))) this.counts.judgedByProgs++;
      this.choices.onCase?.();
    } catch (cause) {
      throw new Error(`${where}: ${cause.message}`, { cause });
    }
  }
}

/**
 * Runs the workload of a seed, and gives its counts. `choices` may fix some `features`, the number of `clients`, and
 * `askProgs`, the share of mounts that `btrfs check` sees.
 */
export async function runClients(seed, choices = {}) {
  const run = new Run(seed, choices);
  let mount = 0;
  try {
    await run.start();
    while (++mount <= MOUNTS) await run.mountOnce(mount === 1);
  } catch (cause) {
    const setting = `seed ${seed}, ${run.clients?.length} clients, mount ${mount}`;
    throw new Error(`${setting}: ${cause.message}\nfeatures: ${[...run.features].join(' ')}`, {
      cause: rootCause(cause),
    });
  }
  return run.counts;
}

const rootCause = (error) => (error.cause instanceof Error ? rootCause(error.cause) : error);
