// The clients and jobs where a seed cannot follow: blocking calls on real devices, beside real worker threads.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MemoryDevice } from 'btrfs-ts';
import { connect, serve } from 'btrfs-ts/fs';
import { FileDevice } from 'btrfs-ts/node';
import { runClients } from './run.js';

/** Small writes are compressed inline, and would start no worker. */
const LARGEST_WRITE = 600_000;
const FEATURES = {
  blockingCalls: true,
  compression: true,
  powerCuts: false,
  deviceFailures: false,
  reorderedRequests: false,
};

/** A volume whose calls go through `connect` where a client has them. The caller closes the port that `ports` gets. */
async function throughConnect(volume, ports) {
  const { port1, port2 } = new MessageChannel();
  ports.push(port1);
  serve(volume, port1);
  const { promises } = await connect(port2);
  const own = (name) => (typeof volume[name] === 'function' ? volume[name].bind(volume) : volume[name]);
  return new Proxy({}, { get: (_, name) => promises[name] ?? own(name) });
}

/** Like `runClients`, on files for an odd seed and in memory for an even one. The seed does not decide the order. */
export async function runBlockingClients(seed, choices = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'btrfs-ts-soak-'));
  const [devices, ports, onFiles] = [[], [], seed % 2 === 1];
  const lend = (fs) => throughConnect(fs, ports);
  const newDevices = async (count, size) => {
    for (let n = 0; n < count; n++)
      devices.push(onFiles ? await FileDevice.create(join(folder, `${n}.img`), size) : new MemoryDevice(size));
    return devices;
  };
  try {
    // A file cannot discard.
    const features = { ...choices.features, ...FEATURES, ...(onFiles && { trim: false }) };
    return await runClients(seed, { ...choices, features, largest: LARGEST_WRITE, newDevices, lend });
  } finally {
    for (const port of ports) port.close();
    for (const device of devices) await device.close?.();
    await rm(folder, { recursive: true });
  }
}
