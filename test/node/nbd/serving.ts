import { onTestFinished } from 'vitest';
import { NbdDevice } from '../../../src/node/nbd/nbd-device.js';
import { startNbdServer } from '../../support/nbd-servers.js';

/** A real server, until the running test ends. */
export async function serve(command, args, options?) {
  const server = await startNbdServer(command, args, options);
  onTestFinished(() => server.stop());
  return server;
}

/** A device that is closed when the running test ends. */
export async function connect(url, options?) {
  const device = await NbdDevice.connect(url, options);
  onTestFinished(() => device.close());
  return device;
}
