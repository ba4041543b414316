import { isZero } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { formatUuid } from '../../base/uuid.js';
import { permitSubvolumeChange } from '../../files/access/attributes.js';
import { requireWholeVolume } from '../../files/access/confinement.js';
import { createSnapshot, createSubvolume, deleteSubvolume } from '../../files/path/operations.js';
import { resolveSubvolume } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { setSubvolumeReadOnly } from '../../files/subvolume/create.js';
import { discoverableSubvolumes, mayKnowUuid, visibleSubvolumePath } from '../../files/subvolume/in-view.js';
import { defaultSubvolume, setDefaultSubvolume } from '../../files/subvolume/links.js';
import { listSubvolumeIds } from '../../files/subvolume/list.js';
import { isSubvolumeId } from '../../format/constants.js';
import type { GroupId } from '../../format/quota.js';
import { DONE, type Task } from '../../task/task.js';
import { booleanOption, requireJob, requireKnownOptions } from '../arguments/options.js';
import { toGroupIds } from '../arguments/quota-groups.js';
import { type Path, toPath } from '../arguments/values.js';
import { call, changeAt, type Context, wholeAccessOf } from '../context.js';
import type { BlockingCalls } from '../drivers.js';

/** A subvolume or snapshot. @public */
export interface Subvolume {
  /** The id of its tree: 5 for the top level, and from 256 on for the others. */
  id: number;
  /** Its path in this mount. For one outside the mounted subvolume, `<FS_TREE>` and its path from the top level. */
  path: string;
  /** Whether it refuses changes. */
  readOnly: boolean;
  /** Its own UUID. */
  uuid: string;
  /** For a snapshot, the UUID of its source. */
  parentUuid?: string;
  /** For a received subvolume, the UUID of the one that was sent. */
  receivedUuid?: string;
}

/** The subvolumes of a volume. On a synchronous mount, each call has a blocking form, such as `snapshotSync`. @public */
export interface Subvolumes extends SubvolumeCalls, BlockingCalls<SubvolumeCalls> {}

/** The promise calls on subvolumes. Outside a transaction, making one is durable when it resolves. @public */
export interface SubvolumeCalls {
  /** Makes an empty subvolume. Its quota group becomes a member of `quotaGroups`. */
  create(path: Path, options?: { quotaGroups?: readonly string[] }): Promise<Subvolume>;
  /** Makes a snapshot of the subvolume at `source`, in a time that does not depend on how many files that has. */
  snapshot(
    source: Path,
    target: Path,
    options?: { readOnly?: boolean; quotaGroups?: readonly string[] },
  ): Promise<Subvolume>;
  /** Removes a subvolume that holds no other. It returns at once, and the space is freed in the background. */
  delete(path: Path): Promise<void>;
  /** Waits until the space of deleted subvolumes is free, except for those that still have open files. */
  sync(options?: Job): Promise<void>;
  /** Every subvolume but the top level, by id. */
  list(): Promise<Subvolume[]>;
  /** The subvolume at a path, or with an id. */
  get(subvolume: Path | number): Promise<Subvolume>;
  /** The subvolume that a mount shows unless it is told otherwise. */
  getDefault(): Promise<Subvolume>;
  /** Makes the subvolume at a path, or with an id, the default. */
  setDefault(subvolume: Path | number): Promise<void>;
  /** Makes a subvolume read-only or writable. One that is made writable no longer counts as received. */
  setReadOnly(path: Path, readOnly: boolean): Promise<void>;
}

function noSuchSubvolume(id: number): BtrfsError {
  return new BtrfsError('ENOENT', `there is no subvolume with the id ${id}`);
}

/** The public description of a subvolume that has a name, and that the caller can reach. */
export function* describeSubvolume(state: FileState, id: number): Task<Subvolume> {
  const { item } = yield* state.forest.tree(id);
  const path = yield* visibleSubvolumePath(state, id);
  if (path === undefined) throw noSuchSubvolume(id);
  const subvolume: Subvolume = { id, path, readOnly: item.readOnly, uuid: formatUuid(item.uuid) };
  if (!isZero(item.parentUuid) && (yield* mayKnowUuid(state, item.parentUuid))) {
    subvolume.parentUuid = formatUuid(item.parentUuid);
  }
  if (!isZero(item.receivedUuid)) subvolume.receivedUuid = formatUuid(item.receivedUuid);
  return subvolume;
}

export function* findSubvolumeId(state: FileState, subvolume: string | number): Task<number> {
  if (typeof subvolume === 'string') return (yield* resolveSubvolume(state, subvolume)).id;
  const tree =
    Number.isSafeInteger(subvolume) && isSubvolumeId(subvolume) ? yield* state.forest.find(subvolume) : undefined;
  const known = yield* discoverableSubvolumes(state, tree && tree.item.refs > 0 ? [subvolume] : []);
  if (known.length === 0) throw noSuchSubvolume(subvolume);
  return subvolume;
}

function* callOn<T>(syscall: string, given: Path | number, work: (subvolume: string | number) => Task<T>): Task<T> {
  const subvolume = typeof given === 'number' ? given : toPath(given);
  return yield* call(syscall, typeof subvolume === 'string' ? subvolume : undefined, () => work(subvolume));
}

function* commitNew(writer: Writer, making: Task<{ id: number }>): Task<Subvolume> {
  const { id } = yield* making;
  yield* writer.commit();
  return yield* describeSubvolume(writer.state, id);
}

function* create(context: Context, given: Path, options: { quotaGroups?: readonly string[] } = {}): Task<Subvolume> {
  const path = toPath(given);
  requireKnownOptions(options, ['quotaGroups']);
  const quotaGroups = toGroupIds(options.quotaGroups);
  return yield* changeAt(context, 'mksubvol', path, (writer) =>
    commitNew(writer, createSubvolume(writer, path, quotaGroups)),
  );
}

function* snapshotAt(
  writer: Writer,
  source: string,
  target: string,
  readOnly: boolean,
  quotaGroups: GroupId[],
): Task<Subvolume> {
  const original = yield* resolveSubvolume(writer.state, source);
  return yield* commitNew(writer, createSnapshot(writer, original, target, readOnly, quotaGroups));
}

function* snapshot(
  { access }: Context,
  givenSource: Path,
  givenTarget: Path,
  options: { readOnly?: boolean; quotaGroups?: readonly string[] } = {},
): Task<Subvolume> {
  const [source, target] = [toPath(givenSource), toPath(givenTarget)];
  requireKnownOptions(options, ['readOnly', 'quotaGroups']);
  const quotaGroups = toGroupIds(options.quotaGroups);
  const readOnly = booleanOption('readOnly', options.readOnly ?? false);
  const work = (writer: Writer): Task<Subvolume> => snapshotAt(writer, source, target, readOnly, quotaGroups);
  return yield* call('snapshot', source, () => access.write(work), target);
}

function remove(context: Context, path: Path): Task<void> {
  return changeAt(context, 'rmsubvol', path, deleteSubvolume);
}

function* sync(context: Context, options: Job = {}): Task<void> {
  const { mount, access, view } = context;
  requireJob(options);
  // The progress is that of the whole volume, and so not for a view to know.
  const job = view ? { signal: options.signal } : options;
  if (wholeAccessOf(context) === mount.transactions) return yield* mount.cleaner.finish(job);
  // A transaction that has ended says so first.
  yield* access.read(() => DONE);
  throw new BtrfsError('EBUSY', 'deleted subvolumes are cleaned only once the transaction has ended');
}

function* describeAll(state: FileState): Task<Subvolume[]> {
  const subvolumes: Subvolume[] = [];
  const ids = yield* discoverableSubvolumes(state, yield* listSubvolumeIds(state.forest));
  for (const id of ids) subvolumes.push(yield* describeSubvolume(state, id));
  return subvolumes;
}

function list({ access }: Context): Task<Subvolume[]> {
  return access.read(describeAll);
}

function* describeFound(state: FileState, finding: Task<number>): Task<Subvolume> {
  return yield* describeSubvolume(state, yield* finding);
}

function get({ access }: Context, given: Path | number): Task<Subvolume> {
  return callOn('subvol', given, (subvolume) =>
    access.read((state) => describeFound(state, findSubvolumeId(state, subvolume))),
  );
}

function* describeDefault(state: FileState): Task<Subvolume> {
  const [id] = yield* discoverableSubvolumes(state, [yield* defaultSubvolume(state.forest)]);
  if (id === undefined) throw new BtrfsError('ENOENT', 'the default subvolume does not lie in the view');
  return yield* describeSubvolume(state, id);
}

function getDefault({ access }: Context): Task<Subvolume> {
  return access.read(describeDefault);
}

function* makeDefault(writer: Writer, subvolume: string | number): Task<void> {
  requireWholeVolume(writer.state.scope, 'set the default subvolume');
  yield* setDefaultSubvolume(writer, yield* findSubvolumeId(writer.state, subvolume));
}

function setDefault({ access }: Context, given: Path | number): Task<void> {
  return callOn('setdefault', given, (subvolume) => access.write((writer) => makeDefault(writer, subvolume)));
}

function* markReadOnly(writer: Writer, path: string, readOnly: boolean): Task<void> {
  const subvolume = yield* resolveSubvolume(writer.state, path);
  yield* permitSubvolumeChange(writer.state.caller, subvolume);
  yield* setSubvolumeReadOnly(writer, subvolume, readOnly);
}

function* setReadOnly(context: Context, given: Path, readOnly: boolean): Task<void> {
  const path = toPath(given);
  booleanOption('readOnly', readOnly);
  yield* changeAt(context, 'setflags', path, (writer) => markReadOnly(writer, path, readOnly));
}

/** The tasks behind {@link SubvolumeCalls}. */
export const SUBVOLUME_CALLS = {
  create,
  snapshot,
  delete: remove,
  sync,
  list,
  get,
  getDefault,
  setDefault,
  setReadOnly,
};
