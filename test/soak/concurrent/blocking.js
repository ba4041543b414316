// Calls in their blocking form, behind the promises that the clients expect.
import { connect, serve, toNodeFs } from 'btrfs-ts/fs';

/** Whether a blocking write was turned away by an open transaction. */
export const metTransaction = (error) => error.code === 'EBUSY' && /a blocking call cannot wait/.test(error.message);

/** `calls`, of which each takes its `Sync` form in `blocking` if there is one and `blocks()` says so. `parts` replace some. */
function mix(calls, blocking, blocks, parts = {}) {
  const get = (_, name) => {
    if (Object.hasOwn(parts, name)) return parts[name];
    if (typeof calls[name] !== 'function') return calls[name];
    const twin = typeof name === 'string' && blocking[`${name}Sync`];
    if (!twin) return calls[name].bind(calls);
    return async (...args) => (blocks() ? twin.apply(blocking, args) : calls[name](...args));
  };
  return new Proxy({}, { get });
}

/** The `Sync` calls on the descriptor of a handle, under the handle's names. */
const onDescriptor = (fs, { fd }) => ({
  writeSync: (...args) => fs.writeSync(fd, ...args),
  truncateSync: (size) => fs.ftruncateSync(fd, size),
  syncSync: () => fs.fsyncSync(fd),
  datasyncSync: () => fs.fdatasyncSync(fd),
});

/** A volume or a transaction, on which the calls for which `blocks()` says so have ended before they return. */
export function withBlockingCalls(files, blocks) {
  const fs = toNodeFs(files);
  const open = async (...args) => {
    const handle = await files.open(...args);
    return mix(handle, onDescriptor(fs, handle), blocks);
  };
  return mix(files, fs, blocks, { open, subvolumes: mix(files.subvolumes, files.subvolumes, blocks) });
}

/** A volume whose calls go through `connect` where a client has them. The caller closes the port that `ports` gets. */
export async function throughConnect(volume, ports) {
  const { port1, port2 } = new MessageChannel();
  ports.push(port1);
  serve(volume, port1);
  const { promises } = await connect(port2);
  const own = (name) => (typeof volume[name] === 'function' ? volume[name].bind(volume) : volume[name]);
  return new Proxy({}, { get: (_, name) => promises[name] ?? own(name) });
}
