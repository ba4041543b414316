// What an action works with.
import type { FileSystem } from '../../../api/file-system.js';
import type { Files } from '../../../api/files.js';
import type { Picker } from '../picker.js';
import type { Stage } from '../stage.js';
import { isWithin, type Kind, type Node, type State } from './model.js';

/** A node, with one of its paths. */
export type Entry = Node & { path: string };

/** One of a client's trees: the directory at its `top`, and the `path` of its subvolume. */
export interface Tree {
  readonly top: string;
  readonly path: string;
  readonly readOnly: boolean;
}

/** A call, and what it means. */
export interface Change {
  readonly call: () => Promise<unknown>;
  /** Makes it in the model. */
  readonly apply?: (state: State) => unknown;
  /** More codes with which it can be refused. */
  readonly mayFail?: readonly string[];
  /** Its paths, if it is not atomic. */
  readonly loose?: readonly string[];
  /** A crash can leave a part of its data. */
  readonly inSteps?: boolean;
  /** The paths that are durable once it resolves. */
  readonly syncs?: readonly string[];
  /** It, and every call of any client that resolved before it began, is durable once it resolves. */
  readonly durable?: boolean;
}

/** The client that an actor works for. */
export interface Owner extends Actor {
  readonly fs: FileSystem;
  readonly home: string;
  /** Where it receives snapshots. */
  readonly inbox: string;
  /** The top of its first tree. */
  readonly live: string;
  readonly ownsSubvolume: boolean;
  /** The snapshots whose received copies are still equal to them, by name. */
  readonly replicated: Set<string>;
  /** How many it has made up. */
  names: number;
  /** The file that it changed last. */
  recent: string | undefined;
  /** Where its files are in a snapshot. */
  topIn(subvolume: string): string;
  /** Runs a look at the mounted volume, which gives a fault or nothing. */
  verify(look: () => Promise<unknown>): Promise<void>;
  /** The actor of one of its transactions. */
  through(tx: Files): Actor;
  /** Has `actor` begin a random action of those that a transaction allows. */
  actInside(actor: Actor): unknown;
}

/** One who makes calls and keeps a model of them: a client, or one of its transactions. */
export abstract class Actor {
  abstract readonly client: Owner;
  abstract readonly fs: Files;
  abstract readonly state: State;

  constructor(
    readonly run: Stage,
    readonly pick: Picker,
  ) {}

  /** Makes one step of one or more changes, all at once. Tells whether none was refused. */
  abstract do(name: string, ...changes: Change[]): Promise<boolean>;

  /** An entry of the state, among those that pass `test`. */
  any(test: (node: Node, path: string) => boolean): Entry | undefined {
    const found = [...this.state].filter(([path, node]) => test(node, path));
    const recent = found.filter(([path]) => path === this.client.recent);
    const chosen = this.pick.one(recent.length > 0 && this.pick.chance(0.4) ? recent : found);
    return chosen && { path: chosen[0], ...chosen[1] };
  }

  /** The tops of its trees. */
  get roots(): Tree[] {
    return [...this.state].flatMap(([top, { root }]) => (root ? { top, ...root } : []));
  }

  rootOf(path: string): Tree {
    return this.roots.find(({ top }) => isWithin(path, top))!;
  }

  /** An entry of this kind in a tree that can be changed; in the same tree as `beside`, if that is given. */
  writable(kind: Kind, beside?: string, test: (node: Node) => boolean = () => true): Entry | undefined {
    const tops = (beside ? [this.rootOf(beside)] : this.roots).filter(({ readOnly }) => !readOnly);
    const entry = this.any(
      (node, path) => node.kind === kind && test(node) && tops.some(({ top }) => isWithin(path, top)),
    );
    if (entry && kind === 'file') this.client.recent = entry.path;
    return entry;
  }

  /** A path that is free. Long names fill leaves quickly. */
  newPath(beside?: string, { path } = this.writable('directory', beside)!): string {
    const name = `n${this.client.names++}`;
    return `${path}/${this.pick.chance(0.2) && path.length < 600 ? name.padEnd(200, '-') : name}`;
  }
}
