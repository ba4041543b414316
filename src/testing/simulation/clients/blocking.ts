// Calls in their blocking form, behind the promises that the clients expect.
import type { Files } from '../../../api/files.js';
import { toNodeFs } from '../../../api/node-fs/local.js';
import type { NodeFs } from '../../../api/node-fs/types.js';
import { hasCode } from '../../../base/errors.js';
import { isCall, memberOf, standIn } from './stand-in.js';

/** Whether a blocking write was turned away by an open transaction. */
export const metTransaction = (error: unknown): boolean =>
  hasCode(error, 'EBUSY') && /a blocking call cannot wait/.test(error.message);

/** `calls`, of which each takes its `Sync` form in `blocking` if there is one and `blocks()` says so. `parts` replace some. */
function mix<T extends object>(calls: T, blocking: object, blocks: () => boolean, parts: object = {}): T {
  return standIn<T>((name) => {
    if (Object.hasOwn(parts, name)) return memberOf(parts, name);
    const call = memberOf(calls, name);
    if (!isCall(call)) return call;
    const twin = typeof name === 'string' && memberOf(blocking, `${name}Sync`);
    if (!isCall(twin)) return call.bind(calls);
    return async (...args: unknown[]) => (blocks() ? twin.apply(blocking, args) : call.apply(calls, args));
  });
}

/** The `Sync` calls on the descriptor of a handle, under the handle's names. */
const onDescriptor = (fs: NodeFs, { fd }: { fd: number }): object => ({
  writeSync: (bytes: Uint8Array, offset: number, length: number, position: number) =>
    fs.writeSync(fd, bytes, offset, length, position),
  truncateSync: (size: number) => fs.ftruncateSync(fd, size),
  syncSync: () => fs.fsyncSync(fd),
  datasyncSync: () => fs.fdatasyncSync(fd),
});

/** A volume or a transaction, on which the calls for which `blocks()` says so have ended before they return. */
export function withBlockingCalls<T extends Files>(files: T, blocks: () => boolean): T {
  const fs = toNodeFs(files);
  const open = async (...args: Parameters<Files['open']>) => {
    const handle = await files.open(...args);
    return mix(handle, onDescriptor(fs, handle), blocks);
  };
  return mix(files, fs, blocks, { open, subvolumes: mix(files.subvolumes, files.subvolumes, blocks) });
}
