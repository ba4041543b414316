// The long jobs. None changes what a user sees, so each runs in the background while the workload goes on.
//
// `plan(pick)` gives `(fs, context) => Promise`, or nothing if there is no target. `context.disks` has the spare disks
// too, and `context.sound` is set unless a test is damaging the volume or its devices.
import { AbortError, BtrfsError } from 'btrfs-ts';

/** How a job may end on a sound volume: it is not its turn, there is no room, or a later step took its target away. */
const ENDINGS = 'EBUSY ENOSPC EDQUOT EINVAL ENOENT ENOTDIR EISDIR ENXIO ELOOP ENODEV EROFS EPERM ENOTCONN'.split(' ');

/** By the number of devices that they need. */
const PROFILES = ['single', 'dup', 'raid0', 'raid1', 'raid1c3', 'raid5', 'raid10', 'raid6'];

/** The whole send stream of a snapshot. */
export async function streamOf(fs, snapshot, options) {
  const parts = [];
  for await (const part of fs.send(snapshot, options)) parts.push(part);
  return Buffer.concat(parts);
}

export const JOBS = {
  scrub: {
    weight: 0.7,
    plan: () => async (fs, context) => {
      const { corrected, uncorrectable } = await fs.scrub();
      if (context.sound && corrected + uncorrectable > 0) {
        throw new Error(`scrub corrected ${corrected} errors of a sound volume, and left ${uncorrectable}`);
      }
    },
  },
  addDevice: {
    weight: 0.3,
    plan(pick) {
      const spare = pick.spare();
      return spare && ((fs, { disks }) => fs.devices.add(disks[spare]));
    },
  },
  replaceDevice: {
    weight: 0.3,
    plan(pick) {
      const [id, spare] = [pick.deviceId(), pick.spare()];
      return spare && ((fs, { disks }) => fs.devices.replace(id, disks[spare]));
    },
  },
  removeDevice: {
    weight: 0.3,
    plan(pick) {
      const id = pick.deviceId();
      return (fs) => fs.devices.remove(id);
    },
  },
  resize: {
    weight: 0.4,
    plan(pick) {
      const [id, size] = [pick.deviceId(), pick.one(['min', 'min', '40M', 'max'])];
      pick.tight = true;
      return (fs) => fs.devices.resize(id, size);
    },
  },
  balance: {
    weight: 0.8,
    plan(pick) {
      const filters = pick.one([{}, { data: {} }, { metadata: {} }, { data: { usage: 50 } }]);
      return (fs) => fs.balance(filters);
    },
  },
  convert: {
    weight: 0.3,
    plan(pick) {
      const [data, metadata] = [1, 2].map(() => ({ convert: pick.one(PROFILES.slice(0, 2 * pick.devices)) }));
      pick.converted = true;
      return (fs) => fs.balance({ data, metadata, force: true });
    },
  },
  steerBalance: {
    weight: 0.2,
    plan(pick) {
      const call = pick.one(['pauseBalance', 'resumeBalance', 'cancelBalance']);
      return (fs) => fs[call]();
    },
  },
  defrag: {
    weight: 0.8,
    plan(pick) {
      const [file, options] = [pick.inode('file'), pick.one([{}, {}, { compress: 'zstd:1' }])];
      return file && ((fs) => fs.defrag(file.path, options));
    },
  },
  trim: { weight: 0.3, plan: () => (fs) => fs.trim() },
  send: {
    weight: 0.5,
    plan(pick) {
      const [snapshot, parent] = [pick.subvolume().path, pick.subvolume().path];
      return snapshot && ((fs) => streamOf(fs, snapshot, { parent: parent || undefined }));
    },
  },
  quotas: {
    weight: 0.3,
    plan(pick) {
      const call = pick.one(['enable', 'enable', 'rescan', 'disable']);
      return (fs) => fs.quotas[call]();
    },
  },
  diskUsage: { weight: 0.2, plan: () => (fs) => fs.diskUsage('/') },
};

/** The jobs of one mount that have not been waited for. */
export class Background {
  #running = [];

  start(job) {
    // The abort of a transaction gives EROFS too, but with its cause.
    const isEnding = (error) => error instanceof BtrfsError && ENDINGS.includes(error.code) && !error.cause;
    const fault = (error) => (isEnding(error) || error instanceof AbortError ? undefined : error);
    this.#running.push(job().then(() => undefined, fault));
  }

  /** Waits for them all, and throws what a sound volume would not. */
  async finish() {
    const fault = (await Promise.all(this.#running.splice(0))).find(Boolean);
    if (fault) throw fault;
  }
}
