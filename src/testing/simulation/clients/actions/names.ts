import type { Files } from '../../../../api/files.js';
import { encodeText } from '../../../../base/text.js';
import type { Picker } from '../../picker.js';
import type { Change } from '../actor.js';
import { isWithin, newNode, type Node, removeTree, type State } from '../model.js';
import { type Action, type Actions, onFile } from './common.js';

const making = (
  name: string,
  weight: number,
  plan: (fs: Files, path: string, pick: Picker) => [Change['call'], Node],
): Action => ({
  weight,
  act(actor) {
    const path = actor.newPath();
    const [call, node] = plan(actor.fs, path, actor.pick);
    return actor.do(`${name} ${path}`, { call, apply: (state) => state.set(path, node) });
  },
});

/** Making, moving and removing names. */
export const NAME_ACTIONS: Actions = {
  mkdir: making('mkdir', 2, (fs, path) => [() => fs.mkdir(path), newNode('directory')]),
  mknod: making('mknod', 0.3, (fs, path) => [() => fs.mknod(path, 0o010644), newNode('fifo')]),
  symlink: making('symlink', 1, (fs, path, pick) => {
    const text = 'x/'.repeat(1 + pick.below(1000));
    return [() => fs.symlink(text, path), newNode('symlink', encodeText(text))];
  }),
  link: onFile(2, (actor, { path }) => {
    const to = actor.newPath(path);
    const apply = (state: State) => state.set(to, state.get(path)!);
    return actor.do(`link ${path} to ${to}`, { call: () => actor.fs.link(path, to), apply, mayFail: ['EMLINK'] });
  }),
  rename: {
    weight: 4,
    act(actor) {
      const { pick } = actor;
      const from = actor.writable(pick.chance(0.75) ? 'file' : 'directory', undefined, ({ root }) => !root);
      if (!from) return undefined;
      const victim =
        from.kind === 'file' && pick.chance(0.3) && actor.writable('file', from.path, ({ id }) => id !== from.id);
      const to = victim ? victim.path : actor.newPath(from.path);
      if (isWithin(to, from.path)) return undefined;
      const apply = (state: State) => {
        const moved = [...state].filter(([path]) => isWithin(path, from.path));
        removeTree(state, from.path);
        for (const [path, node] of moved) state.set(to + path.slice(from.path.length), node);
      };
      return actor.do(`rename ${from.path} to ${to}`, { call: () => actor.fs.rename(from.path, to), apply });
    },
  },
  removeTree: {
    weight: 0.7,
    outside: true,
    act({ client }) {
      const top = client.writable('directory', undefined, ({ root }) => !root)?.path;
      // On a full volume it may stop half way.
      if (!top || client.run.mayRefuse) return undefined;
      const loose = [...client.state.keys()].filter((path) => isWithin(path, top));
      const call = () => client.fs.rm(top, { recursive: true });
      return client.do(`rm -r ${top}`, { call, apply: (state) => removeTree(state, top), loose });
    },
  },
  rmdir: {
    weight: 1,
    act(actor) {
      const top = actor.writable('directory', undefined, ({ root }) => !root)?.path;
      if (!top || [...actor.state.keys()].some((path) => path.startsWith(`${top}/`))) return undefined;
      return actor.do(`rmdir ${top}`, { call: () => actor.fs.rmdir(top), apply: (state) => state.delete(top) });
    },
  },
};
