import { isMainThread } from '#platform';
import { contextOf } from '../../api/context.js';
import type { Files } from '../../api/files.js';
import { GREETING, type Greeting, toPort } from './protocol.js';
import { Session } from './session.js';
import type { ThreadPort } from './thread-port.js';

/** What `serve` gives. @public */
export interface FileServer extends Disposable {
  /** Fails its clients' calls from now on, and closes all that they have open. The port and the volume stay as they are. */
  close(): void;
}

function isGreeting(data: unknown): data is Greeting {
  const { kind, channel } = (data ?? {}) as Partial<Greeting>;
  return kind === GREETING && typeof channel?.postMessage === 'function';
}

/**
 * Lends a volume, a view or a transaction to whoever calls `connect` on the other end of `port`. The mount need not be
 * synchronous.
 * @public
 */
export function serve(files: Files, port: ThreadPort): FileServer {
  const context = contextOf(files);
  const door = toPort(port);
  const sessions = new Set<Session>();
  const onMessage = ({ data }: MessageEvent<unknown>): void => {
    if (!isGreeting(data)) return;
    const session: Session = new Session(context, data, () => sessions.delete(session));
    sessions.add(session);
  };
  const close = (): void => {
    door.removeEventListener('message', onMessage);
    door.removeEventListener('close', close);
    for (const session of sessions) session.end();
  };
  const keptAlive = door.hasRef?.();
  door.addEventListener('message', onMessage);
  door.addEventListener('close', close);
  door.start?.();
  // Clients keep the process alive by themselves. A worker that serves would end under them, so its listener counts.
  if (isMainThread && !keptAlive) door.unref?.();
  return { close, [Symbol.dispose]: close };
}
