import type { FileSystem } from '../../../api/file-system.js';
import type { Files } from '../../../api/files.js';
import { hasCode, ignore } from '../../../base/errors.js';
import { ClientFailure, lastSteps, messageOf } from '../failure.js';
import { Picker, type Weights, weightsOf } from '../picker.js';
import type { Participant, Stage, Verdict } from '../stage.js';
import { ACTIONS } from './actions/index.js';
import { Actor, type Change, type Owner } from './actor.js';
import { metTransaction, withBlockingCalls } from './blocking.js';
import { type History, judgeCrash, type Progress } from './history.js';
import { difference, newNode, readTree, type State } from './model.js';
import { throughView, USER } from './views.js';

/** Thrown to end a client's work, once a call may or may not have taken effect. */
class Interrupted extends Error {}

type Outcome = 'done' | 'refused' | 'unknown';

/** The calls of one transaction. They change a copy of the client's state. */
class TransactionActor extends Actor {
  readonly fs: Files;
  readonly state: State;

  constructor(
    readonly client: Client,
    tx: Files,
  ) {
    super(client.run, client.pick);
    this.fs = client.wrap(tx);
    this.state = new Map(client.state);
  }

  async do(name: string, ...changes: Change[]): Promise<boolean> {
    this.client.history.steps.at(-1)!.name += ` + ${name}`;
    const outcomes = await this.client.attemptAll(changes, this.state);
    if (outcomes.includes('unknown')) throw new Interrupted();
    return outcomes.every((outcome) => outcome === 'done');
  }
}

/**
 * Works below `home` and `inbox`, where nobody else does. Its files lie in a subvolume of its own, or in the top level
 * beside those of other clients, so that they share leaves.
 */
export class Client extends Actor implements Owner, Participant {
  readonly client = this;
  readonly home: string;
  readonly inbox: string;
  readonly live: string;
  readonly replicated = new Set<string>();
  names = 0;
  recent: string | undefined;
  fs!: FileSystem;
  history!: History;
  readonly #view: 'none' | 'root' | 'user';
  readonly #weights: Weights;
  readonly #weightsInside: Weights;
  #prompted: Promise<boolean> | boolean = true;
  #isBusy = false;

  /** `blockingShare` is the part of its calls that it makes in their blocking form. */
  constructor(
    run: Stage,
    index: number,
    readonly ownsSubvolume: boolean,
    private readonly blockingShare: number,
  ) {
    super(run, new Picker(run.seed + 1000 + index, run.limits));
    this.home = `/c${index}`;
    this.inbox = `/in${index}`;
    this.live = `${this.home}/live`;
    this.#weights = weightsOf(ACTIONS, run.features);
    this.#weightsInside = weightsOf(ACTIONS, run.features, ({ outside }) => !outside);
    // One who only blocks must begin each step before it returns, and so cannot wait for a view.
    this.#view =
      run.features.has('views') && blockingShare < 1
        ? run.apart.one(['none', 'root', 'user', 'user'] as const)
        : 'none';
  }

  get state(): State {
    return this.history.states.at(-1)!;
  }

  /** How far it has come, for a crash at this moment. */
  get progress(): Progress {
    const { durable, steps, fsyncs } = this.history;
    return { durable, started: steps.length, synced: fsyncs.length };
  }

  beginSync(): () => void {
    const { history } = this;
    const { resolved } = history;
    return () => void (history.durable = Math.max(history.durable, resolved));
  }

  atCut(): Verdict {
    const { progress } = this;
    return (fs) => this.judge(fs, progress);
  }

  topIn(subvolume: string): string {
    return subvolume === this.live || this.ownsSubvolume ? subvolume : subvolume + this.live;
  }

  /** A volume or a transaction, as this client calls it. */
  wrap<T extends Files>(files: T): T {
    const mix = <Each extends Files>(each: Each): Each => this.#mixInBlocking(each);
    return this.#view === 'none' ? mix(files) : throughView(files, this.home, this.#view === 'user', mix);
  }

  #mixInBlocking<T extends Files>(files: T): T {
    if (this.blockingShare === 0) return files;
    return withBlockingCalls(files, () => this.pick.chance(this.blockingShare) && ++this.run.counts.blocking > 0);
  }

  async makeHome(fs: FileSystem): Promise<void> {
    const { live } = this;
    await fs.mkdir(this.home);
    await fs.mkdir(this.inbox);
    await (this.ownsSubvolume ? fs.subvolumes.create(live) : fs.mkdir(live));
    if (this.#view === 'user') for (const path of [this.home, live]) await fs.chown(path, USER, USER);
    const root = { path: this.ownsSubvolume ? live : '/', readOnly: false };
    this.#begin(new Map([[live, { ...newNode('directory'), root }]]));
  }

  /** Its state as a volume has it. */
  async read(fs: Files): Promise<State> {
    const state: State = new Map();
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
  async judge(fs: Files, progress: Progress): Promise<State> {
    const actual = await this.read(fs);
    const fault = judgeCrash(this.history, progress, actual);
    if (fault) throw new ClientFailure(fault, this.#describeSteps(progress));
    return actual;
  }

  /** Judges a new mount, and goes on from what that has. */
  async resume(fs: FileSystem): Promise<void> {
    this.fs = this.run.lend && this.blockingShare === 0 ? await this.run.lend(fs) : this.wrap(fs);
    const state = await this.judge(this.fs, this.progress);
    for (const [path, node] of state) {
      if (node.kind === 'file') node.nodatacow = (await this.fs.getFlags(path)).nodatacow;
    }
    this.#begin(state);
  }

  #describeSteps({ durable, started } = this.progress): string[] {
    const names = this.history.steps.slice(0, started).map(({ name }) => name);
    return [`the last steps of ${this.home}, of which ${durable} were durable:`, ...lastSteps(names)];
  }

  /** Makes `count` random steps, unless the mount ends first, and then looks at all its files. */
  async work(count: number, opening: readonly string[] = []): Promise<void> {
    if (!(await this.#prompted)) return;
    await this.#guard(async () => {
      for (let n = 0; n < count; n++) {
        await ACTIONS[opening[n] ?? this.pick.weighted(this.#weights)].act(this);
        this.run.noteStep();
      }
      await this.verify(async () => difference(this.state, await this.read(this.fs)));
    });
  }

  /** Begins a step before it returns, unless it is still at the last. `work` waits for that, and gives its failure. */
  prompt(): void {
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.#prompted = this.#guard(() => this.actInside(this));
    this.#prompted.then((canGoOn) => (this.#isBusy = !canGoOn), ignore);
  }

  actInside(actor: Actor): unknown {
    return ACTIONS[this.pick.weighted(this.#weightsInside)].act(actor);
  }

  async verify(look: () => Promise<unknown>): Promise<void> {
    const fault = await look().catch((error: unknown) => error);
    if (fault && (this.run.wentBack || this.run.explains(fault))) throw new Interrupted();
    if (fault) throw fault instanceof Error ? fault : new Error(`while it is mounted, ${fault}`);
  }

  async do(name: string, ...changes: Change[]): Promise<boolean> {
    const { history } = this;
    const loose = changes.flatMap((change) => change.loose ?? change.syncs ?? []);
    const step = { name, loose, inSteps: changes.some(({ inSteps }) => inSteps) };
    history.steps.push(step);
    this.run.steps.push({ by: this.home, step });
    const acknowledge = this.run.beginSync();
    const next = new Map(this.state);
    const outcomes = await this.attemptAll(changes, next);
    const at = history.states.push(next) - 1;
    if (outcomes.some((outcome) => outcome !== 'done')) step.name += ` (${[...new Set(outcomes)]})`;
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
  async attemptAll(changes: Change[], state: State): Promise<Outcome[]> {
    const outcomeOf = ({ call, mayFail = [] }: Change): Promise<Outcome> =>
      call().then(
        () => 'done' as const,
        (error: unknown) => {
          if (error instanceof Interrupted || this.run.explains(error)) return 'unknown';
          return this.run.isRefusal(error) || mayFail.some((code) => hasCode(error, code)) || this.#isTurnedAway(error)
            ? 'refused'
            : Promise.reject(error);
        },
      );
    const outcomes = await Promise.all(changes.map(outcomeOf));
    changes.forEach(({ apply }, index) => outcomes[index] !== 'refused' && apply?.(state));
    for (const outcome of outcomes) this.run.counts[outcome]++;
    return outcomes;
  }

  through(tx: Files): Actor {
    return new TransactionActor(this, tx);
  }

  #isTurnedAway(error: unknown): boolean {
    return metTransaction(error) && this.run.transactions > 0;
  }

  /** Tells whether it can go on. */
  async #guard(work: () => unknown): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (cause) {
      if (cause instanceof Interrupted) return false;
      throw new ClientFailure(messageOf(cause), this.#describeSteps(), { cause });
    }
  }

  #begin(state: State): void {
    this.#isBusy = false;
    this.#prompted = true;
    this.history = { states: [state], steps: [], fsyncs: [], resolved: 0, durable: 0 };
    this.replicated.clear();
  }
}
