import { bytesEqual, NO_BYTES } from '../../../../base/bytes.js';
import type { EncodedData } from '../../../../files/data/encoded.js';
import { ACCESS_ACL } from '../../../../format/acl.js';
import { newNode, overwritten, type State, update } from '../model.js';
import { type Actions, creation, hasChecksums, onFile, SECTOR, throughHandle, withFile, writing } from './common.js';

/** Sharing and copying extents. */
export const SHARING_ACTIONS: Actions = {
  reflink: {
    weight: 3,
    act(actor) {
      // The copy of a file with an ACL gets a narrower mode, which the model leaves out.
      const from = actor.any((node) => node.kind === 'file' && hasChecksums(node) && !node.xattrs[ACCESS_ACL]);
      if (!from) return undefined;
      const [to, how] = [actor.newPath(), actor.pick.one(['reflink', 'copyFile'] as const)];
      const apply = (state: State) =>
        state.set(to, { ...newNode('file', from.data), mode: how === 'reflink' ? from.mode & ~0o022 : from.mode });
      const call = () => actor.fs[how](from.path, to);
      return actor.do(`${how} ${from.path} to ${to}`, { call, apply, ...writing(actor, to) });
    },
  },
  reflinkRange: onFile(
    2,
    (actor, to, pick) => {
      const from = actor.any((node) => node.id !== to.id && node.data.length >= SECTOR && hasChecksums(node));
      if (!from) return undefined;
      const sectors = Math.floor(from.data.length / SECTOR);
      const first = pick.below(sectors);
      const [sourceOffset, length] = [first * SECTOR, (1 + pick.below(sectors - first)) * SECTOR];
      const targetOffset = pick.below(2 + to.data.length / SECTOR) * SECTOR;
      const data = overwritten(to.data, from.data.subarray(sourceOffset, sourceOffset + length), targetOffset);
      return actor.do(`reflink ${length} at ${sourceOffset} of ${from.path} to ${targetOffset} of ${to.path}`, {
        call: () => actor.fs.reflink(from.path, to.path, { sourceOffset, targetOffset, length }),
        apply: (state) => update(state, to.path, { data }),
        ...writing(actor, to.path),
      });
    },
    { test: hasChecksums },
  ),
  dedupe: {
    weight: 1.5,
    async act(actor) {
      const from = actor.any((node) => node.kind === 'file' && node.data.length >= SECTOR && hasChecksums(node));
      const to = actor.newPath();
      if (!from || !(await actor.do(`create ${to}`, creation(actor, to, from.data)))) return;
      await actor.do(`dedupe ${from.path} into ${to}`, { call: () => actor.fs.dedupe(from.path, to) });
    },
  },
  /** The target may lie in a read-only snapshot. */
  dedupeTwins: {
    weight: 1.5,
    act(actor) {
      const to = actor.any((node) => node.kind === 'file' && node.data.length >= SECTOR && hasChecksums(node));
      const from = to && actor.any((node) => node.id !== to.id && hasChecksums(node) && bytesEqual(node.data, to.data));
      if (!to || !from) return undefined;
      const call = () => actor.fs.dedupe(from.path, to.path);
      return actor.do(`dedupe ${from.path} into ${to.path}`, { call, mayFail: ['EAGAIN'] });
    },
  },
  writeEncoded: {
    weight: 1,
    async act(actor) {
      const from = actor.any((node) => node.kind === 'file' && node.data.length > 0);
      const to = actor.newPath();
      if (!from) return;
      let found: EncodedData | undefined;
      const look = () =>
        withFile(actor.fs, from.path, 'r', async (handle) => void (found = await handle.readEncoded(0)));
      await actor.client.verify(look);
      const encoded = found;
      if (!encoded || !(await actor.do(`create ${to}`, creation(actor, to, NO_BYTES)))) return;
      const data = from.data.subarray(0, encoded.length);
      const change = throughHandle(actor, { path: to }, data, (handle) => handle.writeEncoded(encoded, 0));
      await actor.do(`writeEncoded from ${from.path} to ${to}`, change);
    },
  },
};
