// The simulation of `btrfs-ts/testing`, with `btrfs check` as one more judge.
import { runSimulation } from '../../../dist/testing/simulation/run.js';
import { askProgsAbout } from '../outside-judges.js';

/** Runs the clients of a seed. `askProgs` is the share of mounts that `btrfs check` sees; see `Choices` for the rest. */
export const runClients = (seed, { askProgs, ...choices } = {}) =>
  runSimulation(seed, { ...choices, outsideJudge: askProgsAbout, outsideShare: askProgs });
