import { Picker } from '../workload.js';
import { ACTIONS } from './actions.js';
import { metTransaction, throughConnect, withBlockingCalls } from './blocking.js';
import { difference, isWithin, judgeCrash, newNode, readTree } from './model.js';
import { throughView, USER } from './views.js';

/** Thrown to end a client's work, once a call may or may not have taken effect. */
export class Interrupted extends Error {}

const STEPS_SHOWN = 5;

/** One who makes calls and keeps a model of them: a client, or one of its transactions. */
class Actor {
  /** An entry of the state, as `{ path, ...node }`, among those that pass `test`. */
  any(test) {
    const found = [...this.state].filter(([path, node]) => test(node, path));
    const recent = found.filter(([path]) => path === this.client.recent);
    const [path, node] = this.pick.one(recent.length > 0 && this.pick.chance(0.4) ? recent : found) ?? [];
    return path && { path, ...node };
  }

  /** The tops of its trees. */
  get roots() {
    return [...this.state].filter(([, node]) => node.root).map(([top, { root }]) => ({ top, ...root }));
  }

  rootOf(path) {
    return this.roots.find(({ top }) => isWithin(path, top));
  }

  /** An entry of this kind in a tree that can be changed; in the same tree as `beside`, if that is given. */
  writable(kind, beside, test = () => true) {
    const tops = (beside ? [this.rootOf(beside)] : this.roots).filter(({ readOnly }) => !readOnly);
    const entry = this.any(
      (node, path) => node.kind === kind && test(node) && tops.some(({ top }) => isWithin(path, top)),
    );
    if (entry && kind === 'file') this.client.recent = entry.path;
    return entry;
  }

  /** A path that is free. Long names fill leaves quickly. */
  newPath(beside, { path } = this.writable('directory', beside)) {
    const name = `n${this.client.names++}`;
    return `${path}/${this.pick.chance(0.2) && path.length < 600 ? name.padEnd(200, '-') : name}`;
  }
}

/** The calls of one transaction. They change a copy of the client's state. */
class TransactionActor extends Actor {
  inTransaction = true;

  constructor(client, tx) {
    super();
    Object.assign(this, {
      client,
      fs: client.wrap(tx),
      pick: client.pick,
      run: client.run,
      state: new Map(client.state),
    });
  }

  async do(name, ...changes) {
    this.client.history.steps.at(-1).name += ` + ${name}`;
    const outcomes = await this.client.attemptAll(changes, this.state);
    if (outcomes.includes('unknown')) throw new Interrupted();
    return outcomes.every((outcome) => outcome === 'done');
  }
}

/**
 * Works below `home` and `inbox`, where nobody else does. Its files lie in a subvolume of its own, or in the top level
 * beside those of other clients, so that they share leaves.
 */
export class Client extends Actor {
  client = this;
  names = 0;
  recent;
  #prompted;
  #isBusy = false;

  /** `blockingShare` is the part of its calls that it makes in their blocking form. */
  constructor(run, index, ownsSubvolume, blockingShare) {
    super();
    Object.assign(this, { run, ownsSubvolume, blockingShare, home: `/c${index}`, inbox: `/in${index}` });
    this.live = `${this.home}/live`;
    this.pick = new Picker(run.seed + 1000 + index, run.limits);
    // One who only blocks must begin each step before it returns, and so cannot wait for a view.
    this.view =
      run.features.has('views') && blockingShare < 1 ? run.apart.one(['none', 'root', 'user', 'user']) : 'none';
  }

  get state() {
    return this.history.states.at(-1);
  }

  /** How far it has come, for a crash at this moment. */
  get progress() {
    const { durable, steps, fsyncs } = this.history;
    return { durable, started: steps.length, synced: fsyncs.length };
  }

  /** Where its files are in a snapshot. */
  topIn(subvolume) {
    return subvolume === this.live || this.ownsSubvolume ? subvolume : subvolume + this.live;
  }

  /** A volume or a transaction, as this client calls it. */
  wrap(files) {
    const mix = (each) => this.#mixInBlocking(each);
    return this.view === 'none' ? mix(files) : throughView(files, this.home, this.view === 'user', mix);
  }

  #mixInBlocking(files) {
    if (this.blockingShare === 0) return files;
    return withBlockingCalls(files, () => this.pick.chance(this.blockingShare) && ++this.run.counts.blocking);
  }

  async makeHome(fs) {
    const { live } = this;
    await fs.mkdir(this.home);
    await fs.mkdir(this.inbox);
    await (this.ownsSubvolume ? fs.subvolumes.create(live) : fs.mkdir(live));
    if (this.view === 'user') for (const path of [this.home, live]) await fs.chown(path, USER, USER);
    const root = { path: this.ownsSubvolume ? live : '/', readOnly: false };
    this.#begin(new Map([[live, { ...newNode('directory'), root }]]));
  }

  /** Its state as a volume has it. */
  async read(fs) {
    const state = new Map();
    for (const directory of [this.home, this.inbox]) {
      for (const name of await fs.readdir(directory)) {
        const path = `${directory}/${name}`;
        const top = await readTree(fs, this.topIn(path), state);
        const subvolume = path === this.live && !this.ownsSubvolume ? '/' : path;
        top.root = { path: subvolume, readOnly: (await fs.subvolumes.get(subvolume)).readOnly };
      }
    }
    return state;
  }

  /** Throws unless a crash after `progress` may have left this volume. Gives what it has read. */
  async judge(fs, progress) {
    const actual = await this.read(fs);
    const fault = judgeCrash(this.history, progress, actual);
    if (fault) throw Object.assign(new Error(fault), { steps: this.describeSteps(progress) });
    return actual;
  }

  /** Judges a new mount, and goes on from what that has. */
  async resume(fs) {
    // No seed decides when a message arrives.
    const borrows = !this.run.isSimulated && this.blockingShare === 0;
    this.fs = borrows ? await throughConnect(fs, this.run.ports) : this.wrap(fs);
    const state = await this.judge(this.fs, this.progress);
    for (const [path, node] of state) {
      if (node.kind === 'file') node.nodatacow = (await this.fs.getFlags(path)).nodatacow;
    }
    this.#begin(state);
  }

  describeSteps({ durable, started } = this.progress) {
    const first = Math.max(0, started - STEPS_SHOWN);
    const lines = this.history.steps.slice(first, started).map(({ name }, n) => `  ${first + n + 1}. ${name}`);
    return [`the last steps of ${this.home}, of which ${durable} were durable:`, ...lines].join('\n');
  }

  /** Makes `count` random steps, unless the mount ends first, and then looks at all its files. */
  async work(count, opening = []) {
    if (!(await this.#prompted)) return;
    await this.#guard(async () => {
      for (let n = 0; n < count; n++) {
        await ACTIONS[opening[n] ?? this.pick.weighted(this.run.weights)].act(this);
        this.run.noteStep();
      }
      await this.verify(async () => difference(this.state, await this.read(this.fs)));
    });
  }

  /** Begins a step before it returns, unless it is still at the last. `work` waits for that, and gives its failure. */
  prompt() {
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.#prompted = this.#guard(() => ACTIONS[this.pick.weighted(this.run.weightsInside)].act(this));
    this.#prompted.then(
      (canGoOn) => (this.#isBusy = !canGoOn),
      () => {},
    );
  }

  /** Runs a look at the mounted volume, which gives a fault or nothing. */
  async verify(look) {
    const fault = await look().catch((error) => error);
    if (fault && (this.run.wentBack || this.run.explains(fault))) throw new Interrupted();
    if (fault) throw fault instanceof Error ? fault : new Error(`while it is mounted, ${fault}`);
  }

  /**
   * Makes one step of one or more changes, all at once. Tells whether none was refused. A change has:
   *   call(fs)      makes it
   *   apply(state)  makes it in the model
   *   mayFail       more codes with which it can be refused
   *   loose         its paths, if it is not atomic; with `inSteps`, a crash can leave a part of its data
   *   syncs         the paths that are durable once it resolves
   *   durable       it, and every call of any client that resolved before it began, is durable once it resolves
   */
  async do(name, ...changes) {
    const { history } = this;
    const loose = changes.flatMap((change) => change.loose ?? change.syncs ?? []);
    history.steps.push({ name, loose, inSteps: changes.some(({ inSteps }) => inSteps) });
    const acknowledge = this.run.beginSync();
    const next = new Map(this.state);
    const outcomes = await this.attemptAll(changes, next);
    const at = history.states.push(next) - 1;
    if (outcomes.some((outcome) => outcome !== 'done')) history.steps.at(-1).name += ` (${[...new Set(outcomes)]})`;
    if (outcomes.includes('unknown')) throw new Interrupted();
    history.resolved = at;
    if (outcomes.includes('refused')) return false;
    const [{ syncs, durable }] = changes;
    if (syncs) history.fsyncs.push({ paths: syncs, at });
    if (durable) {
      acknowledge();
      history.durable = at;
    }
    return true;
  }

  /** Makes the calls, and applies to `state` all that were not refused. */
  async attemptAll(changes, state) {
    const outcomeOf = ({ call, mayFail = [] }) =>
      call().then(
        () => 'done',
        (error) => {
          if (error instanceof Interrupted || this.run.explains(error)) return 'unknown';
          return this.run.isRefusal(error) || mayFail.includes(error.code) || this.#isTurnedAway(error)
            ? 'refused'
            : Promise.reject(error);
        },
      );
    const outcomes = await Promise.all(changes.map(outcomeOf));
    changes.forEach(({ apply }, index) => outcomes[index] !== 'refused' && apply?.(state));
    for (const outcome of outcomes) this.run.counts[outcome]++;
    return outcomes;
  }

  through(tx) {
    return new TransactionActor(this, tx);
  }

  #isTurnedAway(error) {
    return metTransaction(error) && this.run.transactions > 0;
  }

  /** Tells whether it can go on. */
  async #guard(work) {
    try {
      await work();
      return true;
    } catch (cause) {
      if (cause instanceof Interrupted) return false;
      throw Object.assign(new Error(cause.message, { cause }), { steps: this.describeSteps() });
    }
  }

  #begin(state) {
    this.#isBusy = false;
    this.#prompted = true;
    this.history = { states: [state], steps: [], fsyncs: [], resolved: 0, durable: 0 };
    /** The snapshots whose received copies are still equal to them, by name. */
    this.replicated = new Set();
  }
}
