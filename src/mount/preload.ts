import { rareJobs } from '../jobs/on-demand.js';
import * as jobs from '../jobs/rare-jobs.js';
import * as quota from '../space/quota/index.js';
import { quotaAccounting } from '../transaction/running.js';
import * as contents from '../volume/disk-contents.js';
import { diskContents } from '../volume/locate.js';
import * as parity from '../volume/parity-writer.js';
import { parityWriting } from '../volume/volume.js';

/** Hands over the parts of the engine that are otherwise loaded on demand. Each `OnDemand` of the engine belongs here. */
export function preloadEngine(): void {
  rareJobs.provide(jobs);
  quotaAccounting.provide(quota);
  diskContents.provide(contents);
  parityWriting.provide(parity);
}
