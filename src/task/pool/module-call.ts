// How a worker runs a function of a user's own module.
import { reasonOf } from '../../base/errors.js';
import type { Post } from '../../platform/worker-channel.js';

/** A call of the export `name` of the module at a URL. */
export interface ModuleCall {
  module: string;
  name: string;
  input: unknown;
}

/** An error loses its class and its own fields between threads, so its name and code travel beside it. */
export type CallOutcome = { result: unknown } | { thrown: unknown; name?: unknown; code?: unknown };

/** Makes the call, and posts exactly one outcome. */
export async function answerCall({ module, name, input }: ModuleCall, post: Post): Promise<void> {
  let outcome: CallOutcome;
  try {
    const work = (await import(/* @vite-ignore */ /* webpackIgnore: true */ module))[name];
    if (typeof work !== 'function') throw new TypeError(`${module} exports no function as '${name}'`);
    outcome = { result: await work(input) };
  } catch (thrown) {
    outcome =
      thrown instanceof Error ? { thrown, name: thrown.name, code: (thrown as { code?: unknown }).code } : { thrown };
  }
  try {
    post(outcome, []);
  } catch (cause) {
    const failure = 'thrown' in outcome ? reasonOf(outcome.thrown) : `the result cannot be sent: ${reasonOf(cause)}`;
    post({ thrown: new Error(failure) }, []);
  }
}
