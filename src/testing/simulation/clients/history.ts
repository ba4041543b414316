// What a client has done in one mount, and what a crash may make of it.
import { describe, difference, type Node, sameAttributes, sameNode, type State } from './model.js';

/** One or more calls that a client made at once. */
export interface Step {
  name: string;
  readonly loose: readonly string[];
  readonly inSteps: boolean;
}

/** The steps of a client since the mount. */
export interface History {
  /** Before the first step, and after each. */
  readonly states: State[];
  readonly steps: Step[];
  readonly fsyncs: { paths: readonly string[]; at: number }[];
  /** The number of steps whose outcome is known. */
  resolved: number;
  durable: number;
}

/** How far a history had come at some moment. */
export interface Progress {
  readonly durable: number;
  readonly started: number;
  readonly synced: number;
}

/** Whether each byte comes from one of the versions, as after a write in place or one that was cut short. */
const isBlend = (data: Uint8Array, versions: Node[]): boolean =>
  data.every((byte, at) => versions.some((one) => (one.data[at] ?? 0) === byte));

/**
 * Why a crash must not have left `actual`; or nothing. `states[n]` is the state after n of `steps`. The first `durable`
 * steps and the first `synced` of `fsyncs` had been acknowledged, and no more than `started` steps had begun.
 *
 * The client's files go back to one moment. Exempt are the paths of a step that is `loose`: an fsync, or a change that
 * is not atomic. Each of those must be as it was at some moment of its own, or with `inSteps` between two.
 */
export function judgeCrash(
  { states, steps, fsyncs }: History,
  { durable, started, synced }: Progress,
  actual: State,
): string | undefined {
  const open = steps.slice(durable, started);
  const since = new Map(open.flatMap(({ loose }) => loose.map((path) => [path, durable])));
  for (const { paths, at } of fsyncs.slice(0, synced)) if (at > durable) for (const path of paths) since.set(path, at);

  const agree = (want?: Node, got?: Node, first = durable): boolean => {
    if (sameNode(want, got)) return true;
    if (!want?.nodatacow || !got || !sameAttributes(want, got) || want.data.length !== got.data.length) return false;
    const window = states.slice(first, started + 1);
    return isBlend(got.data, [
      ...new Set(window.flatMap((state) => [...state.values()].filter(({ id }) => id === want.id))),
    ]);
  };
  for (const [path, first] of since) {
    const versions = states.slice(first, started + 1).map((state) => state.get(path));
    const got = actual.get(path);
    if (versions.some((want) => agree(want, got, first))) continue;
    const present = versions.filter((version) => version !== undefined);
    const mayBePartial = steps.slice(first, started).some((step) => step.inSteps && step.loose.includes(path));
    const fits = got && present.some((want) => sameAttributes(want, got) && got.data.length <= want.data.length);
    if (mayBePartial && fits && isBlend(got.data, present)) continue;
    return `${path} is ${describe(got)}, not ${[...new Set(versions.map(describe))].join(' or ')}`;
  }
  const against = (n: number) =>
    difference(states[n], actual, (want, got, path) => since.has(path) || agree(want, got));
  for (let n = started; n >= durable; n--) if (!against(n)) return undefined;
  return `its files are none of the states ${durable} to ${started}; against the first, ${against(durable)}`;
}
