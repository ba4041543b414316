// Many clients and every long job at once, on a volume whose every commit is judged.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BtrfsError } from 'btrfs-ts';
import { assertInvariants } from 'btrfs-ts/testing';
import { contextOf } from '../../../dist/api/context.js';
import { Scheduler } from '../../../dist/task/scheduler.js';
import { SeededScheduler } from '../../../dist/task/seeded-scheduler.js';
import { isJobEnding, JOBS } from '../jobs.js';
import { membersOf } from '../layouts.js';
import { askProgsAbout } from '../outside-judges.js';
import { Picker, prepare, repeatable } from '../workload.js';
import { ACTIONS } from './actions.js';
import { metTransaction } from './blocking.js';
import { Client } from './client.js';
import { afterPowerCut, digestOf, watchCommits } from './cuts.js';
import { chooseFeatures, CONDITIONS, describeVolume, weightsOf } from './features.js';

const MOUNTS = 3;
/** Of all clients together, in one mount. */
const STEPS = 70;
/** Each is kept until the mount ends, with all that was written since the one before. Past this many, no job starts. */
const MOST_CUTS = 80;
/** The share of mounts of which one commit goes to `btrfs check`. */
const ASK_PROGS = 0.3;
/** On a seeded scheduler, these pass with the steps of its tasks. */
const COMMIT_SECONDS = 0.1;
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
  counts = {
    commits: 0,
    done: 0,
    refused: 0,
    unknown: 0,
    blocking: 0,
    onWorkers: 0,
    jobSteps: 0,
    judgedByProgs: 0,
    height: 0,
  };
  /** The user transactions that are open, or have been asked for. */
  transactions = 0;
  mounts = 0;
  /** Those through which clients reach this mount. */
  ports = [];
  #stepWaiters = [];
  #jobLoops = 0;

  constructor(seed, choices) {
    Object.assign(this, { seed, choices, pick: new Picker(seed + 3), apart: new Picker(seed + 5) });
    this.features = chooseFeatures(this.pick, this.apart, choices.features);
    // Some runs must keep their long stretches without a commit.
    this.syncAfterBurst = new Picker(seed + 6).one([0, 0.5, 1, 1]);
    this.isSimulated = !choices.newDevices;
    this.synchronous = this.features.has('blockingCalls');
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
    if (!this.isSimulated) return false;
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

  /** Runs work that opens a user transaction, beside which blocking writes are refused. */
  holdingTransaction(work) {
    this.transactions++;
    return work().finally(() => this.transactions--);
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
    const { pick, seed, synchronous } = this;
    const order = new Picker(this.choices.schedulerSeed ?? seed + 5);
    const newScheduler = () =>
      this.isSimulated ? new SeededScheduler(order.uint32(), synchronous) : new Scheduler(synchronous);
    const volume = describeVolume(pick, this.features);
    volume.changes.largest = this.choices.largest ?? volume.changes.largest;
    const prepared = await prepare(seed, { ...volume, newDisks: this.choices.newDevices, newScheduler });
    Object.assign(this, { disks: prepared.disks, open: prepared.open, limits: prepared.pick.scenario });
    this.jobPicker = new JobPicker(seed + 4, this.limits, prepared.layout.devices);
    this.jobPicker.tight = this.features.has('resize');
    const count = this.choices.clients ?? pick.one([1, 2, 3, 5, 8, 1 + pick.below(20), 20]);
    const owners = pick.one([0, 0.3, 1]);
    const blockingShare = () => (synchronous ? pick.one([0, 0.3, 0.8]) : 0);
    this.clients = Array.from({ length: count }, (_, n) => new Client(this, n, pick.chance(owners), blockingShare()));
    this.workers = [...this.clients];
    /** It makes its calls from inside `onProgress`. */
    this.listener = synchronous ? new Client(this, count, pick.chance(owners), 1) : undefined;
    if (this.listener) this.clients.push(this.listener);
    this.jobPicker.clients = this.clients;
    this.fs = await this.open(this.disks);
    for (const client of this.clients) await client.makeHome(this.fs);
    await this.fs.unmount();
  }

  /** One mount, from its first call to the judging of all its commits. */
  async mountOnce() {
    const { pick, clients, workers, disks, isSimulated } = this;
    this.mounts++;
    const cuts = (this.cuts = []);
    const progress = () => clients.map((client) => client.progress);
    this.faultsBefore = disks.map(({ injected }) => injected?.length);
    this.unmounting = undefined;
    const unheard = [];
    this.fs = await this.open(disks, {
      ...repeatable(this.seed + 5 + this.mounts),
      threadPool: isSimulated ? 0 : 2,
      commitInterval: this.features.has('timedCommits') ? COMMIT_SECONDS : 0,
      onError: (error) => this.faulted || this.#isBalanceOutOfRoom(error) || unheard.push(error),
    });
    if (this.fs.readOnly) throw new Error(`it mounts read-only: ${this.fs.warnings}`);
    for (const client of clients) await client.resume(this.fs);
    const stopWatching = watchCommits(
      isSimulated ? disks : [],
      this.synchronous ? 'writeSync' : 'write',
      pick,
      (left, isCommit) => {
        cuts.push({ left, progress: progress() });
        if (isCommit) this.counts.commits++;
      },
    );

    const ending = this.#planEnding();
    // A crash or a purge may have undone an earlier filling.
    const isShallow = contextOf(this.fs).mount.store.height < 3;
    const opening = isShallow && this.features.has('deepTrees') ? ['fill'] : [];
    const steps = Math.ceil(STEPS / workers.length) + 2;
    this.working = true;
    const work = Promise.allSettled(workers.map((client, index) => client.work(steps, index === 0 ? opening : [])));
    const beside = [
      this.#runJobs(),
      pick.chance(0.5) && this.#runJobs(),
      this.features.has('remounts') && this.#remountNowAndThen(),
    ];
    const watched = Promise.allSettled(beside);
    const outcomes = await work;
    this.working = false;
    outcomes.push(...(await watched), ...(await Promise.allSettled([this.listener?.work(0)])));
    const { store, queues } = contextOf(this.fs).mount;
    this.counts.height = Math.max(this.counts.height, store.height);
    this.counts.onWorkers += queues.pool.stats().threaded;
    const fault = outcomes.find(({ reason }) => reason)?.reason ?? unheard[0];
    await this.#unmount().catch((error) => Promise.reject(fault ?? error));
    for (const port of this.ports.splice(0)) port.close();
    if (fault) throw fault;
    stopWatching();

    if (isSimulated) for (const disk of disks) disk.setFaults();
    cuts.push({ left: isSimulated ? afterPowerCut(disks) : disks, progress: progress() });
    const sample = pick.chance(this.choices.askProgs ?? ASK_PROGS) && !this.everFailed ? pick.below(cuts.length) : -1;
    for (const [index, cut] of cuts.entries())
      await this.#judge(cut, `cut ${index + 1} of ${cuts.length}`, index === sample);
    if (ending === 'powerCuts' || this.faulted)
      this.disks = afterPowerCut(disks, this.features.has('reorderedRequests'));
  }

  /** A balance that the mount resumes may find no room, as one that is called may. That aborts nothing. */
  #isBalanceOutOfRoom({ code, reason }) {
    return this.tight && code === 'ENOSPC' && reason.startsWith('resuming the unfinished balance failed: ');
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
    return (this.unmounting ??= this.#unmountInEitherForm().then(acknowledge, failed));
  }

  async #unmountInEitherForm() {
    try {
      if (this.synchronous && this.pick.chance(0.5)) return this.fs.unmountSync();
    } catch (error) {
      if (!metTransaction(error) || this.transactions === 0) throw error;
    }
    return this.fs.unmount();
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
          if (contextOf(fs).mount.scheduler.blockingCalls > 0) throw new Error('onProgress ran inside a blocking call');
          this.counts.jobSteps++;
          if (--stepsToAbort === 0) stop.abort();
          if (this.working && pick.chance(0.3)) this.listener?.prompt();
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
      const fs = await this.open(left, { readOnly: true, cacheSize: '64M' }, new Scheduler());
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
 * Runs the workload of a seed. It gives its counts, and on simulated disks the `digest` of what they hold in the end.
 *
 * `choices` may fix some `features`, the numbers of `clients` and `mounts`, the `schedulerSeed`, the `largest` write, and
 * `askProgs`, the share of mounts that `btrfs check` sees. With `newDevices(count, size)` it runs on those, on the real
 * scheduler and with worker threads.
 */
export async function runClients(seed, choices = {}) {
  const run = new Run(seed, choices);
  try {
    await run.start();
    while (run.mounts < (choices.mounts ?? MOUNTS)) await run.mountOnce();
  } catch (error) {
    const chain = causesOf(error);
    const lines = [
      `seed ${seed}, ${run.clients?.length} clients, mount ${run.mounts}: ${error.message}`.split('\n', 4),
      chain.find(({ steps }) => steps)?.steps.split('\n') ?? [],
      `conditions: ${CONDITIONS.filter((name) => run.features.has(name)).join(' ')}`,
    ];
    // eslint-disable-next-line preserve-caught-error -- the others only wrap it, and would each be printed
    throw new Error(lines.flat().map(shorten).join('\n'), { cause: chain.at(-1) });
  }
  return { ...run.counts, digest: run.isSimulated ? digestOf(run.disks) : undefined };
}

const causesOf = (error) => (error instanceof Error ? [error, ...causesOf(error.cause)] : []);

const shorten = (line) => line.replace(/-{20,}/g, '…').replace(/^(.{300}).+/, '$1…');
