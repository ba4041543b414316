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
export { simulate } from './simulate.js';
export { SimulationError } from './simulation-error.js';
export type {
  InvariantContext,
  SimulationOptions,
  SimulationRandom,
  SimulationResult,
  WorkloadContext,
} from './simulation-options.js';
export { type CrashOptions, type RequestCounts, SimulatedDisk, type SimulatedDiskOptions } from './simulated-disk.js';
export { Key } from '../format/key.js';
export { drawTrees } from './picture/draw.js';
export type { PictureOptions } from './picture/layout.js';
export { type Arbitraries, arbitraries } from './properties/arbitraries.js';
export type { Arbitrary, Command, FastCheck } from './properties/fast-check.js';
export { type TreeCommand, treeCommands, type TreeModel } from './properties/tree-commands.js';
export { runTreeCommands, type TreeRunOptions } from './properties/tree-run.js';
export {
  type TestedVolume,
  type VolumeCommand,
  volumeCommands,
  type VolumeModel,
} from './properties/volume-commands.js';
export { runVolumeCommands, type VolumeRunOptions } from './properties/volume-run.js';
export { ScratchTree, type ScratchTreeOptions, type TreeShape } from './scratch/scratch-tree.js';
