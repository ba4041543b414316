import type { Environment } from './environment.js';
import { BtrfsError } from './errors.js';

export const UUID_SIZE = 16;

/** The usual text form, in lower case. */
export function formatUuid(uuid: Uint8Array): string {
  const hex = Array.from(uuid, (byte) => byte.toString(16).padStart(2, '0')).join('');
  return hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

/** Reads the text form, in either case. */
export function parseUuid(text: string): Uint8Array {
  const trimmed = String(text).trim();
  if (!/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(trimmed)) {
    throw new BtrfsError('EINVAL', `'${text}' is not a UUID: write 32 hexadecimal digits in groups of 8-4-4-4-12`);
  }
  const hex = trimmed.replaceAll('-', '');
  return Uint8Array.from({ length: UUID_SIZE }, (_, i) => parseInt(hex.slice(2 * i, 2 * i + 2), 16));
}

/** A version 4 UUID from the environment's random bytes. */
export function randomUuid(environment: Environment): Uint8Array {
  const uuid = new Uint8Array(UUID_SIZE);
  environment.fillRandom(uuid);
  uuid[6] = (uuid[6] & 0x0f) | 0x40;
  uuid[8] = (uuid[8] & 0x3f) | 0x80;
  return uuid;
}
