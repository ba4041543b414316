import { isZero } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { formatUuid } from '../../base/uuid.js';
import type { FileState, Writer } from '../../files/state.js';
import {
  createSnapshot,
  createSubvolume,
  resolveSubvolume,
  setSubvolumeReadOnly,
} from '../../files/subvolume/create.js';
import { deleteSubvolume } from '../../files/subvolume/delete.js';
import { defaultSubvolume, setDefaultSubvolume } from '../../files/subvolume/links.js';
import { listSubvolumeIds, shownSubvolumePath } from '../../files/subvolume/list.js';
import { isSubvolumeId } from '../../format/constants.js';
import { type Path, toPath } from '../arguments/values.js';
import { call, type Context } from '../context.js';
import { booleanOption, requireJob, requireKnownOptions } from '../arguments/options.js';
import { toGroupIds } from '../admin/quotas.js';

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

/** The subvolumes of a volume. Outside a transaction, making one is durable when it resolves. @public */
export interface Subvolumes {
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

/** The public description of a subvolume that has a name. */
export async function describeSubvolume({ forest, services }: FileState, id: number): Promise<Subvolume> {
  const { item } = await forest.tree(id);
  const path = await shownSubvolumePath(forest, id, services.topSubvolume);
  const subvolume: Subvolume = { id, path, readOnly: item.readOnly, uuid: formatUuid(item.uuid) };
  if (!isZero(item.parentUuid)) subvolume.parentUuid = formatUuid(item.parentUuid);
  if (!isZero(item.receivedUuid)) subvolume.receivedUuid = formatUuid(item.receivedUuid);
  return subvolume;
}

export async function findSubvolumeId(state: FileState, subvolume: string | number): Promise<number> {
  if (typeof subvolume === 'string') return (await resolveSubvolume(state, subvolume)).id;
  const tree =
    Number.isSafeInteger(subvolume) && isSubvolumeId(subvolume) ? await state.forest.find(subvolume) : undefined;
  if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `there is no subvolume with the id ${subvolume}`);
  return subvolume;
}

function callOn<T>(
  syscall: string,
  given: Path | number,
  work: (subvolume: string | number) => Promise<T>,
): Promise<T> {
  const subvolume = typeof given === 'number' ? given : toPath(given);
  return call(syscall, typeof subvolume === 'string' ? subvolume : undefined, () => work(subvolume));
}

async function commitNew(writer: Writer, id: number): Promise<Subvolume> {
  writer.markWhole();
  await writer.commit();
  return describeSubvolume(writer.state, id);
}

export function subvolumesOf({ mount, access }: Context): Subvolumes {
  return {
    async create(given, options = {}) {
      const path = toPath(given);
      requireKnownOptions(options, ['quotaGroups']);
      const quotaGroups = toGroupIds(options.quotaGroups);
      return call('mksubvol', path, () =>
        access.write(async (writer) => commitNew(writer, (await createSubvolume(writer, path, quotaGroups)).id)),
      );
    },
    async snapshot(givenSource, givenTarget, options = {}) {
      const [source, target] = [toPath(givenSource), toPath(givenTarget)];
      requireKnownOptions(options, ['readOnly', 'quotaGroups']);
      const quotaGroups = toGroupIds(options.quotaGroups);
      const readOnly = booleanOption('readOnly', options.readOnly ?? false);
      const work = async (writer: Writer): Promise<Subvolume> => {
        const { id } = await createSnapshot(
          writer,
          await resolveSubvolume(writer.state, source),
          target,
          readOnly,
          quotaGroups,
        );
        return commitNew(writer, id);
      };
      return call('snapshot', source, () => access.write(work), target);
    },
    async delete(given) {
      const path = toPath(given);
      return call('rmsubvol', path, () => access.write((writer) => deleteSubvolume(writer, path)));
    },
    async sync(options = {}) {
      requireJob(options);
      if (access === mount.transactions) return mount.cleaner.finish(options);
      await access.read(async () => undefined);
      throw new BtrfsError('EBUSY', 'deleted subvolumes are cleaned only once the transaction has ended');
    },
    list: () =>
      access.read(async (state) => {
        const subvolumes: Subvolume[] = [];
        for (const id of await listSubvolumeIds(state.forest)) subvolumes.push(await describeSubvolume(state, id));
        return subvolumes;
      }),
    get: async (given) =>
      callOn('subvol', given, (subvolume) =>
        access.read(async (state) => describeSubvolume(state, await findSubvolumeId(state, subvolume))),
      ),
    getDefault: () => access.read(async (state) => describeSubvolume(state, await defaultSubvolume(state.forest))),
    setDefault: async (given) =>
      callOn('setdefault', given, (subvolume) =>
        access.write(async (writer) => setDefaultSubvolume(writer, await findSubvolumeId(writer.state, subvolume))),
      ),
    async setReadOnly(given, readOnly) {
      const path = toPath(given);
      booleanOption('readOnly', readOnly);
      return call('setflags', path, () =>
        access.write(async (writer) =>
          setSubvolumeReadOnly(writer, await resolveSubvolume(writer.state, path), readOnly),
        ),
      );
    },
  };
}
