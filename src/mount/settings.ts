import type { Environment } from '../base/environment.js';
import type { FileSettings } from '../files/memory/services.js';
import type { TransactionSettings } from '../transaction/transactions.js';
import type { Repair } from '../volume/repairs.js';
import type { MaintenanceSettings } from './maintenance.js';

/** The checked options of a mount. */
export interface MountSettings extends FileSettings, TransactionSettings, MaintenanceSettings {
  /** Absent if the caller left it open: the mount is then writable unless the devices or their state speak against it. */
  readonly readOnly: boolean | undefined;
  readonly subvolume: string | number | undefined;
  readonly partition: number | undefined;
  readonly diskSectorSize: number | undefined;
  readonly cacheSize: number;
  readonly degraded: boolean;
  /** As the scheduler is. */
  readonly synchronous: boolean;
  readonly readPolicy: string;
  readonly queueDepth: number;
  readonly readahead: boolean;
  readonly onRepair: ((repair: Repair) => void) | undefined;
  readonly threadPool: number | 'auto';
  readonly environment: Environment;
}
