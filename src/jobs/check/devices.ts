import { bytesEqual, getI64 } from '../../base/bytes.js';
import {
  type Chunk,
  ChunkType,
  DeviceExtentField,
  encodeChunk,
  profileFeatures,
  stripeSize,
} from '../../format/chunk.js';
import { ItemType } from '../../format/constants.js';
import { decodeDeviceItem, type DeviceItem } from '../../format/device-item.js';
import type { Task } from '../../task/task.js';
import type { Tree } from '../../tree/tree.js';
import type { CheckContext } from './context.js';
import { walkItems } from './walker.js';

function reportDevice({ findings }: CheckContext, device: number, fault: string): void {
  findings.report('device', { device }, `device ${device} ${fault}`);
}

/** A profile gives what it promises only if its stripes lie on different devices. */
function checkRedundancy({ findings, superblock }: CheckContext, chunk: Chunk): void {
  const { start: address, profile, stripes } = chunk;
  const report = (fault: string): void =>
    findings.report('block-group', { address }, `the ${profile.name} chunk at ${address} ${fault}`);
  const devices = new Set(stripes.map(({ deviceId }) => deviceId)).size;
  if (profile.tolerance > 0 && devices < stripes.length) report('has two stripes on one device');
  if (profileFeatures([chunk]) & ~superblock.incompat) report('needs a feature that the superblock does not declare');
}

/** Checks the chunk tree against the superblock, and each device's use against its chunks. */
export function* checkChunkTree(context: CheckContext, tree: Tree): Task<void> {
  const { superblock, findings, store } = context;
  const devices = new Map<number, DeviceItem>();
  yield* walkItems(context, tree, (leaf, slot) => {
    if (leaf.type(slot) !== ItemType.DEV_ITEM) return;
    const item = decodeDeviceItem(leaf.data(slot));
    if (item.id !== leaf.offset(slot)) reportDevice(context, item.id, `has its item under id ${leaf.offset(slot)}`);
    devices.set(item.id, item);
  });
  if (context.incomplete.has(tree.id)) return;

  const used = new Map<number, number>();
  for (const chunk of store.volume.chunks.all) {
    checkRedundancy(context, chunk);
    for (const { deviceId, deviceUuid } of chunk.stripes) {
      used.set(deviceId, (used.get(deviceId) ?? 0) + stripeSize(chunk));
      const device = devices.get(deviceId);
      if (device && bytesEqual(device.uuid, deviceUuid)) continue;
      reportDevice(context, deviceId, `is not the one that the chunk at ${chunk.start} names`);
    }
  }
  let totalBytes = 0;
  for (const device of devices.values()) {
    const actual = used.get(device.id) ?? 0;
    totalBytes += device.totalBytes;
    if (device.bytesUsed === actual) continue;
    reportDevice(context, device.id, `counts ${device.bytesUsed} bytes as used, but its chunks take ${actual}`);
  }

  const report = (fault: string): void => findings.report('superblock', {}, `the superblock ${fault}`);
  if (devices.size !== superblock.deviceCount) report(`counts ${superblock.deviceCount} devices, not ${devices.size}`);
  // Linux allows a larger figure, which old versions left after a resize.
  if (superblock.totalBytes < totalBytes) report(`counts ${superblock.totalBytes} bytes, not ${totalBytes}`);
  const encode = (chunk: Chunk): Uint8Array => encodeChunk(chunk, superblock.sectorSize);
  for (const chunk of store.volume.chunks.all.filter(({ type }) => type === ChunkType.SYSTEM)) {
    const copy = superblock.systemChunks.find(({ start }) => start === chunk.start);
    if (!copy || !bytesEqual(encode(copy), encode(chunk))) report(`lacks the system chunk at ${chunk.start}`);
  }
}

/** Checks that each stripe of each chunk has its device extent, and that those do not overlap. */
export function* checkDeviceTree(context: CheckContext, tree: Tree): Task<void> {
  const expected = new Map<string, { chunk: Chunk; deviceId: number; offset: number }>();
  for (const chunk of context.store.volume.chunks.all) {
    for (const { deviceId, offset } of chunk.stripes) {
      if (expected.has(`${deviceId} ${offset}`)) reportDevice(context, deviceId, `has two stripes at ${offset}`);
      expected.set(`${deviceId} ${offset}`, { chunk, deviceId, offset });
    }
  }
  let previous = { device: -1, end: 0 };
  yield* walkItems(context, tree, (leaf, slot) => {
    if (leaf.type(slot) !== ItemType.DEV_EXTENT) return;
    const device = leaf.objectId(slot);
    const offset = leaf.offset(slot);
    const length = getI64(leaf.view, leaf.dataAt(slot) + DeviceExtentField.LENGTH);
    const chunk = expected.get(`${device} ${offset}`)?.chunk;
    expected.delete(`${device} ${offset}`);
    if (device === previous.device && offset < previous.end) {
      reportDevice(context, device, `has an extent at ${offset} that overlaps the one before`);
    }
    previous = { device, end: offset + length };
    if (
      chunk?.start === getI64(leaf.view, leaf.dataAt(slot) + DeviceExtentField.CHUNK) &&
      stripeSize(chunk) === length
    ) {
      return;
    }
    reportDevice(context, device, `has an extent at ${offset} that matches no chunk`);
  });
  if (context.incomplete.has(tree.id)) return;
  for (const { chunk, deviceId, offset } of expected.values()) {
    reportDevice(context, deviceId, `lacks the extent at ${offset} for the chunk at ${chunk.start}`);
  }
}
