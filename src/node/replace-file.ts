import { chmod, chown, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { BtrfsError, ignore } from '../base/errors.js';
import { decodeText } from '../base/text.js';
import { Scheduler } from '../task/scheduler.js';
import { hostError } from './host-error.js';
import { hostPath } from './host/paths.js';
import { syncDirectory } from './image-file.js';

/** Has `fill` write an empty file beside `given`, which gets it only once it is complete. A symlink is followed. */
export async function replaceFile(given: string, fill: (partial: string) => Promise<void>): Promise<void> {
  const path = await realpath(hostPath(given), 'buffer').then(decodeText, () => given);
  const name = [...basename(path)].slice(0, 50).join('');
  const partial = join(dirname(path), `.${name}.${Math.random().toString(36).slice(2)}.partial`);
  const old = await stat(hostPath(path)).catch(ignore);
  const mode = old ? old.mode & 0o777 : undefined;
  await writeFile(hostPath(partial), '', { flag: 'wx', mode }).catch((error: unknown) => {
    throw hostError(error, 'open', path);
  });
  try {
    // Only root can give a file away.
    if (old) await chown(hostPath(partial), old.uid, old.gid).catch(ignore);
    // The umask may have taken some bits.
    if (mode !== undefined) await chmod(hostPath(partial), mode);
    await fill(partial);
    await rename(hostPath(partial), hostPath(path));
    await new Scheduler().run(syncDirectory(dirname(path)));
  } catch (error) {
    await rm(hostPath(partial), { force: true }).catch(ignore);
    if (!(error instanceof BtrfsError) || error.path !== partial) throw hostError(error, 'rename', path);
    throw new BtrfsError(error.code, error.reason, { syscall: error.syscall, path, cause: error.cause });
  }
}
