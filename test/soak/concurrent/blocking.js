// Calls in their blocking form, behind the promises that the clients expect.
import { toNodeFs } from 'btrfs-ts/fs';

/** Whether a blocking write was turned away by an open transaction. */
export const metTransaction = (error) => error.code === 'EBUSY' && /a blocking call cannot wait/.test(error.message);

/** `calls`, of which each takes its `Sync` form in `blocking` if there is one and `blocks()` says so. */
function mix(calls, blocking, blocks, parts = {}) {
  const get = (_, name) => {
    if (typeof calls[name] !== 'function') return parts[name] ?? calls[name];
    const twin = typeof name === 'string' && blocking[`${name}Sync`];
    if (!twin) return calls[name].bind(calls);
    return async (...args) => (blocks() ? twin.apply(blocking, args) : calls[name](...args));
  };
  return new Proxy({}, { get });
}

/** A volume or a transaction, on which the calls for which `blocks()` says so have ended before they return. */
export function withBlockingCalls(files, blocks) {
  // `openSync` and `opendirSync` do not give what their promise forms give.
  const blocking = { ...toNodeFs(files), openSync: undefined, opendirSync: undefined };
  return mix(files, blocking, blocks, { subvolumes: mix(files.subvolumes, files.subvolumes, blocks) });
}
