import { streamOf } from '../../jobs.js';
import type { Actor, Change, Owner, Tree } from '../actor.js';
import { copyTree, newNode, removeTree, type State, update } from '../model.js';
import type { Action, Actions } from './common.js';

const MOST_ROOTS = 4;
const basename = (path: string): string => path.slice(path.lastIndexOf('/') + 1);

function addRoot(client: Owner, state: State, from: Tree, path: string, readOnly: boolean): void {
  const top = client.topIn(path);
  copyTree(state, from.top, top);
  update(state, top, { root: { path, readOnly } });
}

/** A snapshot or a received subvolume. One that a job is sending refuses some changes. */
const onSnapshot = (weight: number, plan: (actor: Actor, root: Tree) => [name: string, change: Change]): Action => ({
  weight,
  act(actor) {
    const root = actor.pick.one(actor.roots.filter(({ top }) => top !== actor.client.live));
    if (!root) return undefined;
    actor.client.replicated.delete(basename(root.path));
    const [name, change] = plan(actor, root);
    return actor.do(`${name} ${root.path}`, { ...change, mayFail: ['EPERM', 'EBUSY'] });
  },
});

/** Making, sending and deleting subvolumes. */
export const SUBVOLUME_ACTIONS: Actions = {
  snapshot: {
    weight: 2,
    act(actor) {
      const { client, pick, roots } = actor;
      if (roots.length >= MOST_ROOTS) return undefined;
      const [from, path, readOnly] = [pick.one(roots), `${client.home}/s${client.names++}`, pick.chance(0.5)];
      return actor.do(`snapshot ${from.path} as ${path}`, {
        call: () => actor.fs.subvolumes.snapshot(from.path, path, { readOnly }),
        apply: (state) => addRoot(client, state, from, path, readOnly),
        durable: true,
      });
    },
  },
  subvolume: {
    weight: 0.7,
    act(actor) {
      const { client } = actor;
      if (actor.roots.length >= MOST_ROOTS || !client.ownsSubvolume) return undefined;
      const path = `${client.home}/s${client.names++}`;
      const apply = (state: State) => state.set(path, { ...newNode('directory'), root: { path, readOnly: false } });
      return actor.do(`subvolume ${path}`, { call: () => actor.fs.subvolumes.create(path), apply, durable: true });
    },
  },
  deleteSubvolume: {
    always: true,
    ...onSnapshot(1.5, ({ fs }, { path, top }) => [
      'delete',
      { call: () => fs.subvolumes.delete(path), apply: (state) => removeTree(state, top) },
    ]),
  },
  setReadOnly: onSnapshot(0.5, ({ fs }, { path, top, readOnly }) => [
    `make ${readOnly ? 'writable' : 'read-only'}`,
    {
      call: () => fs.subvolumes.setReadOnly(path, !readOnly),
      apply: (state) => update(state, top, { root: { path, readOnly: !readOnly } }),
    },
  ]),
  replicate: {
    weight: 2,
    outside: true,
    async act({ client }) {
      const { fs, pick, inbox, home, replicated, roots } = client;
      const isNew = ({ path }: Tree) => !roots.some((other) => other.path === `${inbox}/${basename(path)}`);
      const from = pick.one(roots.filter((root) => root.readOnly && isNew(root)));
      if (!from || roots.length > MOST_ROOTS) return;
      const [name, parent] = [basename(from.path), pick.one([...replicated])];
      const options = {
        ...pick.one([{ version: 1 as const }, { compressedData: true }]),
        parent: parent && `${home}/${parent}`,
      };
      const piped = pick.chance(0.5);
      const done = await client.do(`send ${from.path} against ${parent}, and receive it`, {
        call: async () =>
          fs.receive(piped ? fs.send(from.path, options) : await streamOf(fs, from.path, options), inbox),
        apply: (state) => addRoot(client, state, from, `${inbox}/${name}`, true),
      });
      if (done) replicated.add(name);
    },
  },
};
