import { constants } from '../../api/arguments/open-flags.js';
import { requireKnownOptions } from '../../api/arguments/options.js';
import * as copyTree from '../../api/composed/copy-tree.js';
import { treeCopying } from '../../api/composed/cp.js';
import { globbing } from '../../api/composed/glob.js';
import { fileCallsOn, subvolumesOn } from '../../api/composed/table.js';
import { RefusingScheduler } from '../../api/drivers.js';
import * as globCode from '../../api/glob/index.js';
import { nodeFsOn } from '../../api/node-fs/assemble.js';
import type { NodeFs } from '../../api/node-fs/types.js';
import { BtrfsError } from '../../base/errors.js';
import { checkMilliseconds } from '../../device/requests.js';
import { Scheduler } from '../../task/scheduler.js';
import { Connection } from './connection.js';
import { toPort } from './protocol.js';
import { RemoteBackend } from './remote-backend.js';
import type { ThreadPort } from './thread-port.js';

/** How to connect. @public */
export interface ConnectOptions {
  /**
   * The milliseconds for which the serving thread may give no sign of life, to `connect` or to a blocked call: 30,000 by
   * default, or `Infinity`. It does not limit how long a call takes.
   */
  timeout?: number;
}

const REFUSALS = {
  'own thread': ['EDEADLK', 'would block the very thread that serves it: connect from another'],
  'no shared memory': [
    'ENOTSUP',
    'needs a SharedArrayBuffer, which a page gets through cross-origin isolation: set that up',
  ],
  'no waiting': ['ENOTSUP', "cannot block a page's own thread: connect from a worker"],
};

function schedulerFor({ obstacle }: Connection): Scheduler {
  if (!obstacle) return new Scheduler(true);
  const [code, words] = REFUSALS[obstacle];
  return new RefusingScheduler((name) => new BtrfsError(code, `${name}Sync ${words}, or await ${name}`));
}

/**
 * The files that `serve` lends on the other end of `port`, in the shape of `node:fs`. The `Sync` calls work on any
 * device. Closing the port, or the end of this thread, closes all that it has open.
 * @public
 */
export async function connect(port: ThreadPort, options: ConnectOptions = {}): Promise<NodeFs> {
  requireKnownOptions(options, ['timeout']);
  const { timeout = 30_000 } = options;
  if (timeout !== Infinity) checkMilliseconds('timeout', timeout, 1);
  const connection = await Connection.open(toPort(port), timeout);
  // A blocking call cannot wait for an import.
  treeCopying.provide(copyTree);
  globbing.provide(globCode);
  const backend = new RemoteBackend(connection, schedulerFor(connection));
  return nodeFsOn(backend, Object.assign(fileCallsOn(backend), { constants, subvolumes: subvolumesOn(backend) }));
}
