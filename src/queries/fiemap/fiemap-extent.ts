/** The bits of an {@link Extent}'s flags. They are Linux's `FIEMAP_EXTENT_*`. @public */
export const FiemapFlag = {
  /** The file has no extent after this one. */
  LAST: 0x1,
  /** The data has no address yet. */
  UNKNOWN: 0x2,
  /** The data waits in memory for its space to be allocated. */
  DELALLOC: 0x4,
  /** The data is compressed, so `length` bytes cannot be read at `address`. */
  ENCODED: 0x8,
  /** The data does not start at a sector. */
  NOT_ALIGNED: 0x100,
  /** The data lies in a tree leaf, and has no address. */
  DATA_INLINE: 0x200,
  /** The space is preallocated, and reads as zeros. */
  UNWRITTEN: 0x800,
  /** Another file, another place in this file or a snapshot also uses some of the extent. */
  SHARED: 0x2000,
} as const;

/** A range of a file, and where it is stored. @public */
export interface Extent {
  /** Where the range starts in the file: Linux's `fe_logical`. */
  offset: number;
  /** Its logical address in the volume, or 0 if it has none: Linux's `fe_physical`. */
  address: number;
  /** The bytes of the file that it covers. */
  length: number;
  /** The bits of {@link FiemapFlag}. */
  flags: number;
}
