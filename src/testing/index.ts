/**
 * Tools for testing code that stands on, or under, a volume. They work with any test framework.
 * @packageDocumentation
 */
export { CrashRecording, type CrashState } from './crash-recording.js';
export { type ConformanceCase, deviceConformance, type DeviceFactory } from './device-conformance.js';
export type { Survival } from './disk-contents.js';
export type { Fault, FaultRates, FaultTarget } from './fault-plan.js';
export { assertInvariants, checkInvariants } from './invariants.js';
export { PowerSupply } from './power-supply.js';
export { ReferenceVerifier } from './reference-verifier.js';
export {
  buildBalancedSnapshots,
  buildCompressedFile,
  buildReflinks,
  buildSnapshots,
  buildSparseFile,
  type CompressedShape,
  type ReflinksShape,
  type SnapshotsShape,
  type SparseShape,
} from './shapes.js';
export { type CrashOptions, type RequestCounts, SimulatedDisk, type SimulatedDiskOptions } from './simulated-disk.js';
