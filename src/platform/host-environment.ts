import { fillRandom } from '#platform';
import type { Environment } from '../base/environment.js';
import { host } from '../base/host-globals.js';

/** The host's own clock and random numbers. */
export const hostEnvironment: Environment = { now: () => host.date(), fillRandom };
