/**
 * btrfs as an embeddable storage engine. This entry point runs wherever JavaScript runs.
 * @packageDocumentation
 */

/// <reference lib="esnext.disposable" preserve="true" />

export {
  exportTar,
  type ExportOptions,
  type ImportOptions,
  importTar,
  type SubvolumeChoice,
  type TarSource,
  type TreeReport,
} from './api/archives.js';
export type { Path, Time } from './api/arguments.js';
export type { AttributeCalls, InodeFlags } from './api/attribute-calls.js';
export type { Backrefs } from './api/backrefs.js';
export { buildFromTar, type BuildOptions } from './api/build.js';
export type { BalanceFilters, BalanceOptions, BalanceResult, BalanceStatus } from './api/balance.js';
export { check } from './api/check.js';
export type { DefragOptions } from './api/defrag.js';
export type { HotData, HotFile } from './api/hot-data.js';
export type { DeviceInfo, Devices, DeviceStats, DeviceUsage, ReplaceOptions } from './api/devices.js';
export type { ContentCalls } from './api/content-calls.js';
export type { CopyCalls } from './api/copy-calls.js';
export type { CopyOptions } from './api/copy-tree.js';
export type { Dir, Dirent } from './api/dir.js';
export type { DirectoryCalls, RemoveOptions } from './api/directory-calls.js';
export type { AsBytes, AsText, Bytes, TextEncoding } from './api/encodings.js';
export type { ExtentScan, FiemapCalls, QueryRange } from './api/fiemap.js';
export type { FileHandle } from './api/file-handle.js';
export { type FileSystem, mount } from './api/file-system.js';
export type { Files } from './api/files.js';
export type { TransferOptions } from './api/handle-arguments.js';
export type { FileData, ReadFileOptions, WriteFileOptions } from './api/handle-contents.js';
export type { FileReadStream, FileStreamOptions, FileWriteStream } from './api/handle-streams.js';
export type { VolumeInfo } from './api/info.js';
export type { ListingCalls, ListingOptions } from './api/listing-calls.js';
export { type FormatFeatures, mkfs, type MkfsOptions } from './api/mkfs.js';
export type { NameCalls, PathCall } from './api/name-calls.js';
export type { FileConstants } from './api/open-flags.js';
export type { MountOptions } from './api/options.js';
export type { ScrubOptions, ScrubResult, ScrubStatus } from './api/scrub.js';
export type { SendOptions, SendStream } from './api/replication.js';
export type { QuotaGroup, Quotas } from './api/quotas.js';
export type { SpaceCalls, StatsFs } from './api/statfs.js';
export type { BigIntStats, FileKind, StatCall, Stats } from './api/stats.js';
export type { Subvolume, Subvolumes } from './api/subvolumes.js';
export type { Transaction } from './api/transaction.js';
export type { WatchCalls, WatchEvent, WatchOptions } from './api/watch.js';
export type { TrimOptions } from './api/trim.js';
export type { SpaceStats, VolumeStats } from './api/volume-stats.js';
export type { XattrCalls } from './api/xattr-calls.js';
export type { Environment } from './base/environment.js';
export { AbortError, BtrfsError, type ErrorDetails } from './base/errors.js';
export type { Job } from './base/job.js';
export type { Scan } from './base/scan.js';
export type { Size } from './base/size.js';
export type { ChecksumName } from './codec/checksum/checksum.js';
export type { CompressorName } from './codec/compression.js';
export type { BlockDevice } from './device/block-device.js';
export { HttpDevice, type HttpOptions } from './device/http-device.js';
export { MemoryDevice } from './device/memory-device.js';
export { OverlayDevice } from './device/overlay-device.js';
export type { ByteRange } from './device/sparse-bytes.js';
export { type Extent, FiemapFlag } from './files/data/fiemap-extent.js';
export type { EncodedData } from './files/data/encoded.js';
export type { SharedRange } from './files/data/reflink.js';
export type { AccessStats, Heat } from './files/heat.js';
export type { ExtentReference, InodeReference, OwnedExtent } from './files/owners.js';
export type { Omission } from './jobs/archive/entry.js';
export type { ChunkKind, Profile } from './format/chunk.js';
export type { Problem, ProblemKind } from './jobs/check/findings.js';
export type { CheckOptions } from './jobs/check/survey.js';
export type { DeviceErrors } from './format/device-stats.js';
export type { DamagedFile } from './jobs/scrub/damaged-files.js';
export type { Difference } from './jobs/send/diff.js';
export type { ScrubCounts } from './jobs/scrub/scrubber.js';
export type { DiskUsage } from './jobs/usage/disk-usage.js';
export type { FreeableSpace } from './jobs/usage/freeable.js';
export type { DevicePlace } from './volume/places.js';
export type { Repair } from './volume/repairs.js';
