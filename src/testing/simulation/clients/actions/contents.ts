import type { FileHandle } from '../../../../api/composed/file-handle.js';
import { concatBytes, copyOf, isZero, NO_BYTES } from '../../../../base/bytes.js';
import type { Change } from '../actor.js';
import { describe, readNode, resized, sameNode, type State, update } from '../model.js';
import {
  type Action,
  type Actions,
  creation,
  onFile,
  removal,
  SECTOR,
  throughHandle,
  withFile,
  write,
  writing,
} from './common.js';

/** A call of a handle on a range, which may then read as zeros. */
const onRange = (name: 'allocate' | 'punchHole' | 'zeroRange', weight: number, zeroes: boolean): Action =>
  onFile(weight, (actor, file, pick) => {
    const [offset, length] = [pick.offset(file), 1 + pick.below(6 * SECTOR)];
    const keepSize = name === 'punchHole' || pick.chance(0.5);
    const data = resized(file.data, keepSize ? file.data.length : Math.max(file.data.length, offset + length));
    if (zeroes && offset < data.length) data.fill(0, offset, Math.min(offset + length, data.length));
    const work = (handle: FileHandle) =>
      name === 'punchHole' ? handle[name](offset, length) : handle[name](offset, length, { keepSize });
    return actor.do(`${name} ${length} at ${offset} of ${file.path}`, throughHandle(actor, file, data, work));
  });

/** Writing and reading what files hold. */
export const CONTENT_ACTIONS: Actions = {
  create: {
    weight: 10,
    always: true,
    act(actor) {
      const [path, data] = [actor.newPath(), actor.pick.data()];
      return actor.do(`create ${path} of ${data.length}`, creation(actor, path, data));
    },
  },
  write: onFile(8, (actor, file, pick) => write(actor, file, pick.data(), pick.offset(file)), { always: true }),
  unlink: onFile(4, (actor, { path }) => actor.do(`unlink ${path}`, removal(actor, path)), { always: true }),
  read: {
    weight: 3,
    always: true,
    act(actor) {
      const want = actor.any(({ root }) => !root);
      if (!want) return undefined;
      const look = async () => {
        const got = await readNode(actor.fs, want.path);
        return sameNode(want, got) ? undefined : `${want.path} is ${describe(got)}, not ${describe(want)}`;
      };
      return actor.client.verify(look);
    },
  },
  /** No query may fail, whatever runs beside it. */
  query: {
    weight: 2,
    act(actor) {
      const { fs } = actor;
      const file = actor.any(({ kind }) => kind === 'file');
      if (!file) return undefined;
      const look = async () => {
        const [{ blocks, bfree }, extents] = await Promise.all([fs.statfs(file.path), fs.fiemap(file.path).toArray()]);
        if (bfree > blocks) return `statfs counts ${bfree} free blocks of ${blocks}`;
        const unmapped = copyOf(file.data);
        for (const { offset, length } of extents) unmapped.subarray(offset, offset + length).fill(0);
        return !isZero(unmapped) && `the fiemap of ${file.path} omits data`;
      };
      return actor.client.verify(look);
    },
  },
  replace: onFile(3, (actor, { path }, pick) => {
    const data = pick.data();
    return actor.do(`replace ${path}`, {
      ...creation(actor, path, data),
      apply: (state) => update(state, path, { data }),
    });
  }),
  append: onFile(3, (actor, { path, data }, pick) => {
    const more = pick.data();
    const apply = (state: State) => update(state, path, { data: concatBytes([data, more]) });
    return actor.do(`append to ${path}`, {
      call: () => actor.fs.appendFile(path, more),
      apply,
      ...writing(actor, path),
    });
  }),
  truncate: onFile(2, (actor, file, pick) => {
    const size = pick.offset(file);
    const change = throughHandle(actor, file, resized(file.data, size), (handle) => handle.truncate(size));
    return actor.do(`truncate ${file.path} to ${size}`, change);
  }),
  allocate: onRange('allocate', 2, false),
  punchHole: onRange('punchHole', 2, true),
  zeroRange: onRange('zeroRange', 1, true),
  /** A file of many small extents, for defrag and autodefrag. */
  fragment: {
    weight: 1.5,
    async act(actor) {
      const path = actor.newPath();
      if (!(await actor.do(`create ${path}`, creation(actor, path, NO_BYTES)))) return;
      for (const first of [0, 1]) {
        for (let at = first; at < 18; at += 2) await write(actor, { path }, actor.pick.bytes(SECTOR), at * SECTOR);
        // Like an fsync, this sends the data to the device, but it works in a transaction too and costs no commit.
        const call = () => withFile(actor.fs, path, 'r+', (handle) => handle.allocate(0, SECTOR, { keepSize: true }));
        await actor.do(`write back ${path}`, { call });
      }
    },
  },
  nodatacow: {
    weight: 1,
    async act(actor) {
      const path = actor.newPath();
      const flag: Change = {
        call: () => actor.fs.setFlags(path, { nodatacow: true }),
        apply: (state) => update(state, path, { nodatacow: true }),
      };
      if (!(await actor.do(`create ${path}`, creation(actor, path, NO_BYTES)))) return;
      if (await actor.do(`nodatacow ${path}`, flag)) await write(actor, { path }, actor.pick.data(), 0);
    },
  },
};
