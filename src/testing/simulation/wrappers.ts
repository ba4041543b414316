import { badOption } from '../../api/arguments/options.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { SimulationOptions } from '../simulation-options.js';

/** A new wrapper of the user's for each disk, each behind a device of ours whose writes can be watched. */
export async function wrapAll(
  disks: readonly BlockDevice[],
  wrapDevice: NonNullable<SimulationOptions['wrapDevice']>,
): Promise<BlockDevice[]> {
  const devices = [];
  for (const disk of disks) devices.push(inFrontOf(await wrapDevice(disk)));
  return devices;
}

function inFrontOf(device: BlockDevice): BlockDevice {
  if (!(['read', 'write', 'flush'] as const).every((name) => typeof device?.[name] === 'function')) {
    throw badOption('the result of wrapDevice', 'a device with size, read, write and flush', device);
  }
  return {
    get size() {
      return device.size;
    },
    readOnly: device.readOnly,
    read: device.read.bind(device),
    write: device.write.bind(device),
    flush: device.flush.bind(device),
    discard: device.discard?.bind(device),
    resize: device.resize?.bind(device),
    readSync: device.readSync?.bind(device),
    writeSync: device.writeSync?.bind(device),
    flushSync: device.flushSync?.bind(device),
    discardSync: device.discardSync?.bind(device),
    resizeSync: device.resizeSync?.bind(device),
  };
}
