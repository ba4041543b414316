import * as hotTracking from '../files/memory/heat.js';
import * as balance from '../jobs/balance/balance-run.js';
import { balanceCode } from '../jobs/balance/balancer.js';
import * as defrag from '../jobs/defrag/defragmenter.js';
import * as device from '../jobs/devices/index.js';
import * as quotaJobs from '../jobs/quota/index.js';
import { quotaCode } from '../jobs/quota/quota-manager.js';
import * as scrub from '../jobs/scrub/scrub-pass.js';
import { scrubCode } from '../jobs/scrub/scrubber.js';
import * as relocation from '../procedures/relocation/group-evacuation.js';
import { relocationCode } from '../procedures/relocation/relocator.js';
import * as quota from '../space/quota/index.js';
import { quotaAccounting } from '../transaction/running.js';
import * as contents from '../volume/disk-contents.js';
import { diskContents } from '../volume/locate.js';
import * as parity from '../volume/parity-writer.js';
import { parityWriting } from '../volume/volume.js';
import { deviceCode } from './device-manager.js';
import { defragCode } from './maintenance.js';
import { hotTrackingCode } from './mount.js';
import * as logReplay from './replay/replay.js';
import { logReplayCode } from './write-mode.js';

/** Hands over the parts of the engine that are otherwise loaded on demand. Each `OnDemand` of the engine belongs here. */
export function preloadEngine(): void {
  quotaAccounting.provide(quota);
  diskContents.provide(contents);
  parityWriting.provide(parity);
  balanceCode.provide(balance);
  defragCode.provide(defrag);
  deviceCode.provide(device);
  hotTrackingCode.provide(hotTracking);
  logReplayCode.provide(logReplay);
  quotaCode.provide(quotaJobs);
  relocationCode.provide(relocation);
  scrubCode.provide(scrub);
}
