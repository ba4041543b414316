// What a client knows of its own files, without asking the engine.
import type { Files } from '../../../api/files.js';
import { bytesEqual, NO_BYTES, viewOf } from '../../../base/bytes.js';
import { encodeText } from '../../../base/text.js';
import { hexOf } from '../cuts.js';
import { USER } from './views.js';

/** The kinds of inode that clients make. */
export type Kind = 'file' | 'directory' | 'symlink' | 'fifo';

/** One version of an inode. Once a state has been recorded, its nodes never change. */
export interface Node {
  /** Hard links have one id. */
  id: number | string;
  kind: Kind;
  data: Uint8Array;
  mode: number;
  uid: number;
  xattrs: Record<string, Uint8Array>;
  nodatacow?: boolean;
  /** At the top of each of the client's trees: its subvolume. */
  root?: { path: string; readOnly: boolean };
}

/** All of a client's files, by path. */
export type State = Map<string, Node>;

const KINDS: Record<number, Kind> = {
  [0o100000]: 'file',
  [0o040000]: 'directory',
  [0o120000]: 'symlink',
  [0o010000]: 'fifo',
};
const MODES = { file: 0o644, directory: 0o755, symlink: 0o777, fifo: 0o644 };
let nextId = 0;

/** A new inode, as root makes it. */
export const newNode = (kind: Kind, data = NO_BYTES): Node => ({
  id: nextId++,
  kind,
  data,
  mode: MODES[kind],
  uid: 0,
  xattrs: {},
});

/** Whether `path` is `top` or lies below it. */
export const isWithin = (path: string, top: string): boolean => path === top || path.startsWith(`${top}/`);

/** The paths of the inode at `path`. */
export function namesOf(state: State, path: string): string[] {
  const { id } = state.get(path)!;
  return [...state.keys()].filter((other) => state.get(other)!.id === id);
}

/** Changes fields of the inode at `path`, under all its names. */
export function update(state: State, path: string, changes: Partial<Node>): void {
  const node = { ...state.get(path)!, ...changes };
  for (const name of namesOf(state, path)) state.set(name, node);
}

/** Removes `top` and all below it. */
export function removeTree(state: State, top: string): void {
  for (const path of [...state.keys()]) if (isWithin(path, top)) state.delete(path);
}

/** Adds new inodes at `to` that equal those at `from`. */
export function copyTree(state: State, from: string, to: string): void {
  const ids = new Map<Node['id'], number>();
  for (const [path, node] of [...state]) {
    if (!isWithin(path, from)) continue;
    if (!ids.has(node.id)) ids.set(node.id, nextId++);
    state.set(to + path.slice(from.length), { ...node, id: ids.get(node.id)!, root: undefined });
  }
}

/** `data` with `bytes` at `position`, grown as needed. */
export function overwritten(data: Uint8Array, bytes: Uint8Array, position: number): Uint8Array {
  if (bytes.length === 0) return data;
  const result = new Uint8Array(Math.max(data.length, position + bytes.length));
  result.set(data);
  result.set(bytes, position);
  return result;
}

/** A copy of `data`, cut short or filled up with zeros. */
export function resized(data: Uint8Array, size: number): Uint8Array {
  const result = new Uint8Array(size);
  result.set(data.subarray(0, size));
  return result;
}

/** What the volume has at `path`. */
export async function readNode(fs: Files, path: string): Promise<Node> {
  const stats = await fs.lstat(path);
  const uid = stats.uid === USER ? 0 : stats.uid;
  const kind = KINDS[stats.mode & 0o170000];
  const node = { ...newNode(kind), id: `${stats.dev}:${stats.ino}`, mode: stats.mode & 0o7777, uid };
  if (kind === 'symlink') node.data = encodeText(await fs.readlink(path));
  if (kind !== 'file') return node;
  node.data = await fs.readFile(path);
  for (const name of await fs.listxattr(path)) node.xattrs[name] = await fs.getxattr(path, name);
  return node;
}

/** Adds what the volume has at `path` and below to `state`. */
export async function readTree(fs: Files, path: string, state: State): Promise<Node> {
  const node = await readNode(fs, path);
  state.set(path, node);
  if (node.kind === 'directory')
    for (const name of await fs.readdir(path)) await readTree(fs, `${path}/${name}`, state);
  return node;
}

/** Whether two nodes agree in all but their data. */
export function sameAttributes(one: Node, other: Node): boolean {
  const names = Object.keys(one.xattrs);
  return (
    (['kind', 'mode', 'uid'] as const).every((field) => one[field] === other[field]) &&
    one.root?.readOnly === other.root?.readOnly &&
    names.length === Object.keys(other.xattrs).length &&
    names.every((name) => name in other.xattrs && bytesEqual(other.xattrs[name], one.xattrs[name]))
  );
}

/** Compares by words, since every file is compared at every cut. */
function sameData(one: Uint8Array, other: Uint8Array): boolean {
  if (one.length !== other.length) return false;
  const [left, right] = [viewOf(one), viewOf(other)];
  let at = 0;
  for (const end = one.length - 3; at < end; at += 4)
    if (left.getInt32(at, true) !== right.getInt32(at, true)) return false;
  return bytesEqual(one.subarray(at), other.subarray(at));
}

/** Whether two nodes agree, or both are absent. */
export const sameNode = (one?: Node, other?: Node): boolean =>
  one && other ? sameAttributes(one, other) && sameData(one.data, other.data) : one === other;

/** A node in words. */
export function describe(node?: Node): string {
  if (!node) return 'absent';
  const { kind, data, mode, uid, xattrs, nodatacow } = node;
  const bytes = `${data.length} bytes${nodatacow ? ' in place' : ''} ${hexOf(data.subarray(0, 4))}…`;
  return `a ${kind} of ${bytes}, mode ${mode.toString(8)}, uid ${uid} ${Object.keys(xattrs)}`.trim();
}

/** The first path at which two states differ, in words; or nothing. */
export function difference(
  expected: State,
  actual: State,
  agree: (want: Node | undefined, got: Node | undefined, path: string) => boolean = sameNode,
): string | undefined {
  for (const path of new Set([...expected.keys(), ...actual.keys()])) {
    const [want, got] = [expected.get(path), actual.get(path)];
    if (!agree(want, got, path)) return `${path} is ${describe(got)}, not ${describe(want)}`;
  }
  return undefined;
}
