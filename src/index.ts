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
} from './api/images/archives.js';
export type { Path, Time } from './api/arguments/values.js';
export type { AttributeCalls, InodeFlags } from './api/calls/attributes.js';
export type { Backrefs } from './api/calls/backrefs.js';
export { buildFromTar, type BuildOptions } from './api/images/build.js';
export type { BalanceFilters, BalanceOptions, BalanceResult, BalanceStatus } from './api/admin/balance.js';
export { check } from './api/images/check.js';
export type { DefragOptions } from './api/admin/defrag.js';
export type { HotData, HotFile } from './api/admin/hot-data.js';
export type { DeviceInfo, Devices, DeviceStats, DeviceUsage, ReplaceOptions } from './api/admin/devices.js';
export type { ContentCalls, FileTarget } from './api/composed/contents.js';
export type { FileCalls } from './api/composed/table.js';
export type { GlobCalls, GlobOptions } from './api/composed/glob.js';
export type { TemporaryCalls, TemporaryDirectory } from './api/composed/temporary.js';
export type { Blocking, BlockingCalls } from './api/drivers.js';
export type { Emitter, Listener } from './api/composed/emitter.js';
export type { HostFs, HostHandleResult } from './api/host-types.js';
export type * from './api/node-fs/types.js';
export type { CopyCalls, CopyOptions } from './api/calls/copying.js';
export type { BatchOptions, BatchWriter } from './api/composed/batches.js';
export type { Callback } from './api/callbacks.js';
export type { Dir } from './api/composed/dir.js';
export type { Dirent } from './api/handles/dirent.js';
export type { DirectoryCalls, RemoveOptions } from './api/calls/directories.js';
export type { AsBytes, AsText, Bytes, TextEncoding } from './api/arguments/encodings.js';
export type { ExtentScan, FiemapCalls, QueryRange } from './api/calls/fiemap.js';
export type { FileHandle } from './api/composed/file-handle.js';
export type { FileSystem } from './api/file-system.js';
export { mount } from './api/mounting.js';
export type { Files } from './api/files.js';
export type { ViewOptions } from './files/access/narrow.js';
export type { TransferOptions } from './api/arguments/transfers.js';
export type { FileData, ReadFileOptions, WriteFileOptions } from './api/handles/whole-file.js';
export type {
  FileLines,
  FileReadStream,
  FileStreamOptions,
  FileWebStream,
  FileWriteStream,
} from './api/composed/streams.js';
export type { VolumeInfo } from './api/admin/info.js';
export type { ListingOptions } from './api/calls/listing.js';
export type { ListingCalls } from './api/composed/listing.js';
export { type FormatFeatures, mkfs, type MkfsOptions } from './api/images/mkfs.js';
export type { NameCalls, PathCall } from './api/calls/names.js';
export type { FileConstants } from './api/arguments/open-flags.js';
export type { MountOptions } from './api/arguments/options.js';
export type { ScrubOptions, ScrubResult, ScrubStatus } from './api/admin/scrub.js';
export type { SendOptions, SendStream } from './api/admin/replication.js';
export type { QuotaGroup, Quotas } from './api/admin/quotas.js';
export type { SpaceCalls, StatsFs } from './api/calls/statfs.js';
export type { BigIntStats, FileKind, Instant, StatCall, StatOptions, Stats } from './api/handles/stats.js';
export type { Subvolume, SubvolumeCalls, Subvolumes } from './api/calls/subvolumes.js';
export type { Transaction } from './api/transaction.js';
export type { WatchCalls, WatchEvent, WatchIgnore, WatchOptions } from './api/composed/watch.js';
export type { TrimOptions } from './api/admin/trim.js';
export type { SpaceStats, VolumeStats } from './api/admin/volume-stats.js';
export type { XattrCalls } from './api/calls/xattrs.js';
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
export { type Extent, FiemapFlag } from './queries/fiemap/fiemap-extent.js';
export type { EncodedData } from './files/data/encoded.js';
export type { SharedRange } from './files/data/reflink.js';
export type { AccessStats, Heat } from './files/memory/heat.js';
export type { ExtentReference, InodeReference, OwnedExtent } from './queries/owners/owners.js';
export type { Omission } from './jobs/archive/entry.js';
export type { ChunkKind, Profile } from './format/chunk.js';
export type { Problem, ProblemKind } from './jobs/check/findings.js';
export type { CheckOptions } from './jobs/check/context.js';
export type { DeviceErrors } from './format/device-stats.js';
export type { DamagedFile } from './procedures/sweep/damaged-files.js';
export type { Difference } from './queries/diff/diff.js';
export type { ScrubCounts } from './jobs/scrub/scrub-state.js';
export type { DiskUsage } from './queries/usage/disk-usage.js';
export type { FreeableSpace } from './queries/usage/freeable.js';
export type { DevicePlace } from './volume/places.js';
export type { Repair } from './volume/repairs.js';
