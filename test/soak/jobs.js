// The long jobs. None changes what a user sees, so each runs in the background while the workload goes on.
//
// `plan(pick)` gives `(fs, context) => Promise`, or nothing if there is no target. `context.disks` has the spare disks
// too, and `context.sound` is set unless a test is damaging the volume or its devices.
import { BtrfsError } from 'btrfs-ts';

/** How a job may end on a sound volume: it is not its turn, there is no room, or a later step took its target away. */
const ENDINGS = 'EBUSY ENOSPC EDQUOT EINVAL ENOENT ENOTDIR ENODEV EROFS ABORT_ERR'.split(' ');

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
};

/** The jobs of one mount that have not been waited for. */
export class Background {
  #running = [];

  start(job) {
    // The abort of a transaction gives EROFS too, but with its cause.
    const fault = (error) =>
      error instanceof BtrfsError && ENDINGS.includes(error.code) && !error.cause ? undefined : error;
    this.#running.push(job().then(() => undefined, fault));
  }

  /** Waits for them all, and throws what a sound volume would not. */
  async finish() {
    const fault = (await Promise.all(this.#running.splice(0))).find(Boolean);
    if (fault) throw fault;
  }
}
