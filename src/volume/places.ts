// Single bytes, from logical addresses to devices and back.

import { type Chunk, STRIPE_LENGTH, stripeSize } from '../format/chunk.js';
import { addressInStripe, dataColumns, offsetInStripe, stripeOf, stripeOfColumn } from './stripe-map.js';

/** A byte on one device of a volume. @public */
export interface DevicePlace {
  /** The device's id. */
  device: number;
  /** The offset on it. */
  offset: number;
}

/** Where each copy of an address lies. Parity is no copy. */
export function placesOf(chunk: Chunk, address: number): DevicePlace[] {
  const { striped, parity, copies } = chunk.profile;
  return Array.from({ length: parity > 0 ? 1 : striped ? copies : chunk.stripes.length }, (_, copy) => {
    const { deviceId, offset } = chunk.stripes[stripeOf(chunk, address, copy)];
    return { device: deviceId, offset: offset + offsetInStripe(chunk, address) };
  });
}

/** The address whose byte lies at a place, or why there is none. */
export function addressAt(chunks: readonly Chunk[], place: DevicePlace): number | 'parity' | 'unallocated' {
  for (const chunk of chunks) {
    const size = stripeSize(chunk);
    const stripe = chunk.stripes.findIndex(
      ({ deviceId, offset }) => deviceId === place.device && place.offset >= offset && place.offset < offset + size,
    );
    if (stripe < 0) continue;
    const address = addressInStripe(chunk, stripe, place.offset - chunk.stripes[stripe].offset);
    if (chunk.profile.parity === 0) return address;
    for (let column = 0; column < dataColumns(chunk); column++) {
      if (stripeOfColumn(chunk, address, column) === stripe) return address + column * STRIPE_LENGTH;
    }
    return 'parity';
  }
  return 'unallocated';
}
