// The long jobs. None changes what a user sees, so each runs in the background while the workload goes on.
import type { SendOptions } from '../../api/admin/replication.js';
import type { FileSystem } from '../../api/file-system.js';
import { concatBytes } from '../../base/bytes.js';
import { AbortError, BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { BlockDevice } from '../../device/block-device.js';
import { assertInvariants } from '../invariants.js';
import type { Picker } from './picker.js';

/** Picks what a job works on. */
export interface JobPicker extends Picker {
  inode(kind: 'file'): { path: string } | undefined;
  subvolume(): { path: string };
}

interface JobContext {
  /** The spare ones too. */
  readonly disks: readonly BlockDevice[];
  /** Set unless the volume or its devices are being damaged. */
  readonly sound: boolean;
  readonly job?: Job;
}

interface JobKind {
  readonly weight: number;
  /** Gives the job, or nothing if there is no target. */
  plan(pick: JobPicker): ((fs: FileSystem, context: JobContext) => Promise<unknown>) | undefined;
}

/** How a job may end on a sound volume: it is not its turn, there is no room, or a later step took its target away. */
const ENDINGS = 'EBUSY ENOSPC EDQUOT EINVAL ENOENT ENOTDIR EISDIR ENXIO ELOOP ENODEV EROFS EPERM ENOTCONN'.split(' ');

/** By the number of devices that they need. */
const PROFILES = ['single', 'dup', 'raid0', 'raid1', 'raid1c3', 'raid5', 'raid10', 'raid6'] as const;

/** The whole send stream of a snapshot. */
export async function streamOf(fs: FileSystem, snapshot: string, options?: SendOptions): Promise<Uint8Array> {
  const parts = [];
  for await (const part of fs.send(snapshot, options)) parts.push(part);
  return concatBytes(parts);
}

/** By name. Their order is part of what a seed means. */
export const JOBS: Readonly<Record<string, JobKind>> = {
  scrub: {
    weight: 0.7,
    plan: () => async (fs, context) => {
      const { corrected, uncorrectable } = await fs.scrub(context.job);
      if (context.sound && corrected + uncorrectable > 0) {
        throw new Error(`scrub corrected ${corrected} errors of a sound volume, and left ${uncorrectable}`);
      }
    },
  },
  addDevice: {
    weight: 0.3,
    plan(pick) {
      const spare = pick.spare();
      return spare === undefined ? undefined : (fs, { disks }) => fs.devices.add(disks[spare]);
    },
  },
  replaceDevice: {
    weight: 0.3,
    plan(pick) {
      const [id, spare] = [pick.deviceId(), pick.spare()];
      return spare === undefined ? undefined : (fs, { disks, job }) => fs.devices.replace(id, disks[spare], job);
    },
  },
  removeDevice: {
    weight: 0.3,
    plan(pick) {
      const id = pick.deviceId();
      return (fs, { job }) => fs.devices.remove(id, job);
    },
  },
  resize: {
    weight: 0.4,
    plan(pick) {
      const [id, size] = [pick.deviceId(), pick.one(['min', 'min', '40M', 'max'] as const)];
      pick.tight = true;
      return (fs, { job }) => fs.devices.resize(id, size, job);
    },
  },
  balance: {
    weight: 0.8,
    plan(pick) {
      const filters = pick.one([{}, { data: {} }, { metadata: {} }, { data: { usage: 50 } }]);
      return (fs, { job }) => fs.balance({ ...filters, ...job });
    },
  },
  convert: {
    weight: 0.3,
    plan(pick) {
      const [data, metadata] = [1, 2].map(() => ({ convert: pick.one(PROFILES.slice(0, 2 * pick.devices)) }));
      pick.converted = true;
      return (fs, { job }) => fs.balance({ data, metadata, force: true, ...job });
    },
  },
  steerBalance: {
    weight: 0.2,
    plan(pick) {
      const call = pick.one(['pauseBalance', 'resumeBalance', 'cancelBalance'] as const);
      return (fs, { job }) => fs[call](job);
    },
  },
  defrag: {
    weight: 0.8,
    plan(pick) {
      const [file, options] = [pick.inode('file'), pick.one([{}, {}, { compress: 'zstd:1' }] as const)];
      return file && ((fs, { job }) => fs.defrag(file.path, { ...options, ...job }));
    },
  },
  defragDirectory: {
    weight: 0.8,
    plan(pick) {
      const [{ path }, options] = [pick.subvolume(), pick.one([{}, {}, { compress: 'lzo' }] as const)];
      return (fs, { job }) => fs.defrag(path || '/', { ...options, ...job });
    },
  },
  trim: {
    weight: 0.3,
    plan:
      () =>
      (fs, { job }) =>
        fs.trim(job),
  },
  send: {
    weight: 0.5,
    plan(pick) {
      const [snapshot, parent] = [pick.subvolume().path, pick.subvolume().path];
      return !snapshot ? undefined : (fs, { job }) => streamOf(fs, snapshot, { parent: parent || undefined, ...job });
    },
  },
  quotas: {
    weight: 0.3,
    plan(pick) {
      const call = pick.one(['enable', 'enable', 'rescan', 'disable'] as const);
      return (fs, { job }) => fs.quotas[call](job);
    },
  },
  limitQuota: {
    weight: 0.2,
    plan(pick) {
      const [path, referenced] = [pick.subvolume().path || '/', pick.one([null, '100K', '300K'] as const)];
      pick.tight = true;
      return (fs) => fs.quotas.limit(path, { referenced });
    },
  },
  clean: {
    weight: 0.3,
    plan:
      () =>
      (fs, { job }) =>
        fs.subvolumes.sync(job),
  },
  diskUsage: {
    weight: 0.2,
    plan:
      () =>
      (fs, { job }) =>
        fs.diskUsage('/', job),
  },
  checkInvariants: { weight: 0.3, plan: () => (fs) => assertInvariants(fs) },
};

/** Whether a job may end with this error on a sound volume. The abort of a transaction gives EROFS too, but with its cause. */
export const isJobEnding = (error: unknown): boolean =>
  error instanceof AbortError || (error instanceof BtrfsError && ENDINGS.includes(error.code) && !error.cause);
