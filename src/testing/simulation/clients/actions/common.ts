// What several kinds of action share.
import type { FileHandle } from '../../../../api/composed/file-handle.js';
import type { Files } from '../../../../api/files.js';
import type { Picker } from '../../picker.js';
import type { Actor, Change, Entry } from '../actor.js';
import { namesOf, newNode, type Node, overwritten, update } from '../model.js';

/** One thing that a client may do. */
export interface Action {
  readonly weight: number;
  /** Keeps it out of transactions. */
  readonly outside?: boolean;
  /** Keeps it in every run. */
  readonly always?: boolean;
  /** Picks arguments that the model says are valid, and makes steps with `actor.do`. With no target it does nothing. */
  act(actor: Actor): unknown;
}

/** Actions by name. */
export type Actions = Readonly<Record<string, Action>>;

/** Of every simulated volume. */
export const SECTOR = 4096;

/** Whether a file's data is copied on write. */
export const hasChecksums = (node: Node): boolean => !node.nodatacow;

/** Opens a file for the time of `work`. */
export async function withFile<T>(
  fs: Files,
  path: string,
  flags: string,
  work: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  const handle = await fs.open(path, flags);
  try {
    return await work(handle);
  } finally {
    await handle.close();
  }
}

/** A volume that is nearly full may commit in the middle of a write. */
export const writing = ({ run, state }: Actor, path: string): Pick<Change, 'loose' | 'inSteps'> =>
  run.tight ? { loose: state.has(path) ? namesOf(state, path) : [path], inSteps: true } : {};

/** Writes a new file. */
export const creation = (actor: Actor, path: string, data: Uint8Array): Change => ({
  call: () => actor.fs.writeFile(path, data),
  apply: (state) => state.set(path, newNode('file', data)),
  ...writing(actor, path),
});

/** Unlinks a file. */
export const removal = ({ fs }: Actor, path: string): Change => ({
  call: () => fs.unlink(path),
  apply: (state) => state.delete(path),
});

/** A change through a handle, after which the file holds `data`. */
export const throughHandle = (
  actor: Actor,
  { path }: { path: string },
  data: Uint8Array,
  work: (handle: FileHandle) => Promise<unknown>,
): Change => ({
  call: () => withFile(actor.fs, path, 'r+', work),
  apply: (state) => update(state, path, { data }),
  ...writing(actor, path),
});

/** Makes a step of one write, and tells whether it was done. */
export function write(actor: Actor, file: { path: string }, bytes: Uint8Array, position: number): Promise<boolean> {
  const data = overwritten(actor.state.get(file.path)!.data, bytes, position);
  const change = throughHandle(actor, file, data, (handle) => handle.write(bytes, 0, bytes.length, position));
  return actor.do(`write ${bytes.length} at ${position} of ${file.path}`, change);
}

/** An action on an existing file that can be changed. */
export const onFile = (
  weight: number,
  act: (actor: Actor, file: Entry, pick: Picker) => unknown,
  { test, ...rest }: Pick<Action, 'outside' | 'always'> & { test?: (node: Node) => boolean } = {},
): Action => ({
  weight,
  ...rest,
  act(actor) {
    const file = actor.writable('file', undefined, test);
    return file && act(actor, file, actor.pick);
  },
});
