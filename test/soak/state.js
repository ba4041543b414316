// What a user can see of a volume, and what a crash may make of it.

import * as host from 'node:fs/promises';
import { run } from '../support/commands.js';

const TYPE_MASK = 0o170000;
const KINDS = { [0o100000]: 'file', [0o040000]: 'directory', [0o120000]: 'symlink' };
const NOTHING = Buffer.alloc(0);
/** Files with this in their path are the harness's own, and belong to no state. */
export const PROBE = '/probe';

async function readAttributes(fs, path, stats) {
  const parts = [stats.mode, stats.uid, stats.gid];
  if (stats.isSymbolicLink() || !fs.listxattr) return parts.join();
  for (const name of (await fs.listxattr(path)).sort())
    parts.push(name, Buffer.from(await fs.getxattr(path, name)).toString('hex'));
  return parts.join();
}

/** Every inode, by subvolume and number: `{ kind, path, names, attributes, data }`. With `before`, it shares data with that, and files say whether they are `nodatacow`. */
export async function readState(fs, before) {
  const state = new Map();
  const visit = async (path, name) => {
    const stats = await fs.lstat(path || '/');
    const id = `${stats.dev}:${stats.ino}`;
    if (state.has(id)) return void state.get(id).names.push(name);
    const kind = KINDS[stats.mode & TYPE_MASK] ?? 'node';
    const attributes = await readAttributes(fs, path || '/', stats);
    const inode = { kind, path, names: [name], attributes, data: NOTHING };
    state.set(id, inode);
    if (kind === 'file') inode.data = await fs.readFile(path);
    if (kind === 'file' && before) inode.nodatacow = (await fs.getFlags(path)).nodatacow;
    if (kind === 'symlink') inode.data = Buffer.from(await fs.readlink(path));
    if (before?.get(id)?.data.equals(inode.data)) inode.data = before.get(id).data;
    if (kind !== 'directory') return;
    for (const entry of await fs.readdir(path || '/')) {
      if (`${path}/${entry}` !== PROBE) await visit(`${path}/${entry}`, `${id}/${entry}`);
    }
  };
  await visit('', '/');
  for (const { names } of state.values()) names.sort();
  return state;
}

/** The same, of a volume that Linux has mounted at `top`. Node reads no xattrs there, so `attributes` is absent. */
export async function readLinuxState(top) {
  const subvolumes = new Map();
  const lstat = async (path) => {
    const stats = await host.lstat(top + path);
    // Linux gives each subvolume a device number of its own. The stand-in for a nested one belongs to its parent.
    const inside = stats.ino === 2 ? await host.lstat(`${top}${path}/..`) : stats;
    if (!subvolumes.has(inside.dev))
      subvolumes.set(inside.dev, Number(await run('btrfs', ['inspect', 'rootid', top + path])));
    return Object.assign(stats, { dev: subvolumes.get(inside.dev) });
  };
  const under = (name) => (path) => host[name](top + path);
  const state = await readState({
    lstat,
    readFile: under('readFile'),
    readlink: under('readlink'),
    readdir: under('readdir'),
  });
  for (const inode of state.values()) delete inode.attributes;
  return state;
}

const sameAttributes = (expected, actual) => (actual.attributes ?? expected.attributes) === expected.attributes;
const sameInode = (one, other) =>
  one && other && sameAttributes(one, other) && one.data.equals(other.data) && `${one.names}` === `${other.names}`;

/** The first inode in which two states differ, in words; or nothing. */
export function difference(expected, actual) {
  const describe = (inode) => (inode ? `${inode.data.length} bytes, ${inode.attributes?.slice(0, 40)}` : 'absent');
  for (const id of new Set([...expected.keys(), ...actual.keys()])) {
    const [want, got] = [expected.get(id), actual.get(id)];
    if (!sameInode(want, got)) return `${id} at ${(want ?? got).path} is (${describe(got)}), not (${describe(want)})`;
  }
  return undefined;
}

/** `state`, but with the bytes that `other` has in those of its nodatacow files whose size is the same. */
export function withInPlaceDataOf(other, state) {
  const replaced = ([id, inode]) => {
    const { nodatacow, data } = other.get(id) ?? {};
    return [id, nodatacow && data.length === inode.data.length ? { ...inode, data } : inode];
  };
  return new Map([...state].map(replaced));
}

/** Whether each byte comes from one of the versions, as after a write that was cut short. */
function isBlend(data, versions, mayBeShort) {
  const lengths = versions.map((version) => version.data.length);
  if (data.length > Math.max(...lengths) || (!mayBeShort && data.length < Math.min(...lengths))) return false;
  return data.every((byte, at) => versions.some((version) => (version.data[at] ?? 0) === byte));
}

/** Judges each inode by itself: it must be as it was at some point from `first` (or its last fsync) to `last`. */
function judgeInodes({ states, steps }, first, last, synced, actual) {
  const window = states.slice(first, last + 1);
  for (const id of new Set([...window.flatMap((state) => [...state.keys()]), ...actual.keys()])) {
    const since = Math.max(first, synced.get(id) ?? 0);
    const all = states.slice(since, last + 1).map((state) => state.get(id));
    const versions = all.filter(Boolean);
    const got = actual.get(id);
    const fault = (what) => `${id} at ${(got ?? versions[0]).path} ${what}`;
    if (!got) {
      if (versions.length === all.length) return fault('is lost');
      continue;
    }
    if (versions.length === 0) return fault('should not exist');
    if (!got.names.every((name) => versions.some(({ names }) => names.includes(name))))
      return fault('has a wrong name');
    const lasting = all[0]?.names.filter((name) => all.every((version) => version?.names.includes(name)));
    if (lasting?.some((name) => !got.names.includes(name))) return fault('has lost a name');
    // A log may bring a new inode to life only to give another its place.
    const isNew = !all[0];
    if (!isNew && !versions.some((version) => sameAttributes(version, got))) return fault('has wrong attributes');
    if (versions.some(({ data }) => data.equals(got.data)) || (isNew && got.data.length === 0)) continue;
    const partial = steps.slice(since, last).filter((step, i) => step.inSteps && !sameInode(all[i], all[i + 1]));
    if (partial.length > 0 && isBlend(got.data, versions, isNew || partial.some((step) => step.replaces))) continue;
    return fault(
      `has wrong data (${got.data.length} bytes, not ${versions.map(({ data }) => data.length).join(' or ')})`,
    );
  }
  return undefined;
}

/**
 * Why a crash must not have left `actual`; or nothing. `history.states[n]` is the state after n of `history.steps`.
 * `marks` say how far the run had come: `{ started: n }`, `{ durable: n }` and `{ synced: id, at: n }`.
 */
export function judgeRecovery(history, marks, actual) {
  const first = marks.findLast((mark) => 'durable' in mark)?.durable ?? 0;
  const last = marks.findLast((mark) => 'started' in mark)?.started ?? 0;
  const synced = new Map(marks.filter(({ at }) => at > first).map(({ synced: id, at }) => [id, at]));
  const steps = history.steps.slice(first, last);
  if (steps.some((step) => step.syncs || step.inPlace)) return judgeInodes(history, first, last, synced, actual);
  // With no fsync, the volume as a whole goes back to one moment.
  for (let n = first; n <= last; n++) if (!difference(history.states[n], actual)) return undefined;
  for (let n = first; n < last; n++) {
    if (history.steps[n].inSteps && !judgeInodes(history, n, n + 1, synced, actual)) return undefined;
  }
  return `it is none of the states ${first} to ${last}; against the first, ${difference(history.states[first], actual)}`;
}
