// What a client knows of its own files, without asking the engine, and what a crash may make of them.
//
// A state maps each path to a node that never changes: `{ id, kind, data, mode, uid, xattrs }`. Hard links have one id.
// The top of each of the client's trees also has `root: { path, readOnly }`, where `path` is its subvolume's.

import { USER } from './views.js';

export const NOTHING = Buffer.alloc(0);
const KINDS = { [0o100000]: 'file', [0o040000]: 'directory', [0o120000]: 'symlink', [0o010000]: 'fifo' };
const MODES = { file: 0o644, directory: 0o755, symlink: 0o777, fifo: 0o644 };
let nextId = 0;

export const newNode = (kind, data = NOTHING) => ({ id: nextId++, kind, data, mode: MODES[kind], uid: 0, xattrs: {} });

export const isWithin = (path, top) => path === top || path.startsWith(`${top}/`);

/** The paths of the inode at `path`. */
export function namesOf(state, path) {
  const { id } = state.get(path);
  return [...state.keys()].filter((other) => state.get(other).id === id);
}

/** Changes fields of the inode at `path`, under all its names. */
export function update(state, path, changes) {
  const node = { ...state.get(path), ...changes };
  for (const name of namesOf(state, path)) state.set(name, node);
}

export function removeTree(state, top) {
  for (const path of [...state.keys()]) if (isWithin(path, top)) state.delete(path);
}

/** Adds new inodes at `to` that equal those at `from`. */
export function copyTree(state, from, to) {
  const ids = new Map();
  for (const [path, node] of [...state]) {
    if (!isWithin(path, from)) continue;
    if (!ids.has(node.id)) ids.set(node.id, nextId++);
    state.set(to + path.slice(from.length), { ...node, id: ids.get(node.id), root: undefined });
  }
}

/** `data` with `bytes` at `position`, grown as needed. */
export function overwritten(data, bytes, position) {
  if (bytes.length === 0) return data;
  const result = Buffer.alloc(Math.max(data.length, position + bytes.length));
  result.set(data);
  result.set(bytes, position);
  return result;
}

export const resized = (data, size) => Buffer.concat([data], size);

export async function readNode(fs, path) {
  const stats = await fs.lstat(path);
  const uid = stats.uid === USER ? 0 : stats.uid;
  const kind = KINDS[stats.mode & 0o170000];
  const node = { ...newNode(kind), id: `${stats.dev}:${stats.ino}`, mode: stats.mode & 0o7777, uid };
  if (kind === 'symlink') node.data = Buffer.from(await fs.readlink(path));
  if (kind !== 'file') return node;
  node.data = await fs.readFile(path);
  for (const name of await fs.listxattr(path)) node.xattrs[name] = await fs.getxattr(path, name);
  return node;
}

/** Adds what the volume has at `path` and below to `state`. */
export async function readTree(fs, path, state) {
  const node = await readNode(fs, path);
  state.set(path, node);
  if (node.kind === 'directory')
    for (const name of await fs.readdir(path)) await readTree(fs, `${path}/${name}`, state);
  return node;
}

function sameAttributes(one, other) {
  const names = Object.keys(one.xattrs);
  return (
    ['kind', 'mode', 'uid'].every((field) => one[field] === other[field]) &&
    one.root?.readOnly === other.root?.readOnly &&
    names.length === Object.keys(other.xattrs).length &&
    names.every((name) => other.xattrs[name]?.equals(one.xattrs[name]))
  );
}

export const sameNode = (one, other) =>
  one && other ? sameAttributes(one, other) && one.data.equals(other.data) : one === other;

export function describe(node) {
  if (!node) return 'absent';
  const { kind, data, mode, uid, xattrs, nodatacow } = node;
  const bytes = `${data.length} bytes${nodatacow ? ' in place' : ''} ${data.subarray(0, 4).toString('hex')}…`;
  return `a ${kind} of ${bytes}, mode ${mode.toString(8)}, uid ${uid} ${Object.keys(xattrs)}`.trim();
}

/** The first path at which two states differ, in words; or nothing. */
export function difference(expected, actual, agree = sameNode) {
  for (const path of new Set([...expected.keys(), ...actual.keys()])) {
    const [want, got] = [expected.get(path), actual.get(path)];
    if (!agree(want, got, path)) return `${path} is ${describe(got)}, not ${describe(want)}`;
  }
  return undefined;
}

/** Whether each byte comes from one of the versions, as after a write in place or one that was cut short. */
const isBlend = (data, versions) => data.every((byte, at) => versions.some((one) => (one.data[at] ?? 0) === byte));

/**
 * Why a crash must not have left `actual`; or nothing. `states[n]` is the state after n of `steps`. The first `durable`
 * steps and the first `synced` of `fsyncs` had been acknowledged, and no more than `started` steps had begun.
 *
 * The client's files go back to one moment. Exempt are the paths of a step that is `loose`: an fsync, or a change that
 * is not atomic. Each of those must be as it was at some moment of its own, or with `inSteps` between two.
 */
export function judgeCrash({ states, steps, fsyncs }, { durable, started, synced }, actual) {
  const open = steps.slice(durable, started);
  const since = new Map(open.flatMap(({ loose = [] }) => loose.map((path) => [path, durable])));
  for (const { paths, at } of fsyncs.slice(0, synced)) if (at > durable) for (const path of paths) since.set(path, at);

  const agree = (want, got, first = durable) => {
    if (sameNode(want, got)) return true;
    if (!want?.nodatacow || !got || !sameAttributes(want, got) || want.data.length !== got.data.length) return false;
    const window = states.slice(first, started + 1);
    return isBlend(got.data, [
      ...new Set(window.flatMap((state) => [...state.values()].filter(({ id }) => id === want.id))),
    ]);
  };
  for (const [path, first] of since) {
    const versions = states.slice(first, started + 1).map((state) => state.get(path));
    const got = actual.get(path);
    if (versions.some((want) => agree(want, got, first))) continue;
    const present = versions.filter(Boolean);
    const mayBePartial = steps.slice(first, started).some((step) => step.inSteps && step.loose.includes(path));
    const fits = got && present.some((want) => sameAttributes(want, got) && got.data.length <= want.data.length);
    if (mayBePartial && fits && isBlend(got.data, present)) continue;
    return `${path} is ${describe(got)}, not ${[...new Set(versions.map(describe))].join(' or ')}`;
  }
  const against = (n) => difference(states[n], actual, (want, got, path) => since.has(path) || agree(want, got));
  for (let n = started; n >= durable; n--) if (!against(n)) return undefined;
  return `its files are none of the states ${durable} to ${started}; against the first, ${against(durable)}`;
}
