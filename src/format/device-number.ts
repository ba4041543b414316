// An inode item has a device's major number above its minor. `stat` and send streams have it between the minor's low
// 8 bits and the rest.

export const MINOR_LIMIT = 2 ** 20;
export const MAJOR_LIMIT = 2 ** 12;

/** The `rdev` of an inode item, if the numbers fit in one. */
export function joinDevice(major: number, minor: number): number | undefined {
  return major < MAJOR_LIMIT && minor < MINOR_LIMIT ? major * MINOR_LIMIT + minor : undefined;
}

/** The numbers in the `rdev` of an inode item. */
export function splitDevice(stored: number): { major: number; minor: number } {
  return { major: Math.floor(stored / MINOR_LIMIT), minor: stored % MINOR_LIMIT };
}

/** The `rdev` of an inode item as `stat` gives it. */
export function toStatDevice(stored: number): number {
  return ((stored & 0xff) | ((stored >>> 20) << 8) | ((stored & 0xfff00) << 12)) >>> 0;
}

/** The reverse of `toStatDevice`. */
export function fromStatDevice(shown: number): number {
  return ((shown & 0xff) | ((shown & 0xfff00) << 12) | ((shown >>> 20) << 8)) >>> 0;
}
