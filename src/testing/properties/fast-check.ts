// What we use of fast-check, which the caller brings. These types match its own by shape, so they need no import.
import { BtrfsError } from '../../base/errors.js';

const NEEDED = ['array', 'boolean', 'constantFrom', 'integer', 'nat', 'oneof', 'record', 'tuple'] as const;

/** The module `fast-check`, of version 3 or 4. @public */
export type FastCheck = Record<
  'array' | 'boolean' | 'constantFrom' | 'integer' | 'nat' | 'oneof' | 'record' | 'tuple',
  (...parameters: never[]) => unknown
>;

/** An arbitrary of the caller's fast-check. It can be given wherever `fc.Arbitrary<T>` is wanted. @public */
export interface Arbitrary<T> {
  /** As in fast-check. */
  map<U>(mapper: (value: T) => U, unmapper?: (value: unknown) => T): Arbitrary<U>;
  /** As in fast-check. */
  filter<U extends T>(refinement: (value: T) => value is U): Arbitrary<U>;
  /** As in fast-check. */
  filter(predicate: (value: T) => boolean): Arbitrary<T>;
  /** As in fast-check. */
  chain<U>(chainer: (value: T) => { canShrinkWithoutContext(value: unknown): value is U }): Arbitrary<U>;
  /** For fast-check itself. */
  canShrinkWithoutContext(value: unknown): value is T;
  /** For fast-check itself. */
  generate(random: unknown, biasFactor: number | undefined): never;
  /** For fast-check itself. */
  shrink(value: T, context: unknown): never;
}

/** One step of a model-based test, as `fc.commands` wants it. @public */
export interface Command<Model, Real, Result> {
  /** Whether the step makes sense now. If not, it is left out. */
  check(model: Readonly<Model>): boolean;
  /** Takes the step on both sides, and fails if they disagree. */
  run(model: Model, real: Real): Result;
  /** The step in words. */
  toString(): string;
}

/** An arbitrary for each field. */
export type Fields<T> = { [Name in keyof T]: Arbitrary<T[Name]> };

/** The functions of {@link FastCheck}, as we call them. */
export interface Generators {
  array<T>(item: Arbitrary<T>, lengths: { minLength?: number; maxLength: number }): Arbitrary<T[]>;
  boolean(): Arbitrary<boolean>;
  constantFrom<const T>(...values: T[]): Arbitrary<T>;
  integer(range?: { min: number; max: number }): Arbitrary<number>;
  nat(max: number): Arbitrary<number>;
  oneof<T>(options: { withCrossShrink: true }, ...choices: Arbitrary<T>[]): Arbitrary<T>;
  record<T>(fields: Fields<T>): Arbitrary<T>;
  tuple<T extends unknown[]>(...parts: Fields<T>): Arbitrary<T>;
}

/** Checks the caller's module, and gives it its types. */
export function generatorsOf(fc: FastCheck): Generators {
  if (NEEDED.every((name) => typeof fc?.[name] === 'function')) return fc as Generators;
  throw new BtrfsError('ERR_INVALID_ARG_TYPE', "the first argument must be the module: import fc from 'fast-check'");
}

/** One of several arbitraries. It shrinks towards the first. */
export function anyOf<T>(fc: Generators, ...choices: Arbitrary<T>[]): Arbitrary<T> {
  return fc.oneof({ withCrossShrink: true }, ...choices);
}

/** The error of a step whose two sides disagree. */
export function mismatch(what: string): BtrfsError {
  return new BtrfsError('ERR_ASSERTION', what);
}
