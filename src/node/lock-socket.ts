// A listening socket or named pipe, which is there only to hold its name.

import { createServer, type Server } from 'node:net';
import { ignore } from '../base/errors.js';
import type { Task } from '../task/task.js';
import { nowOrLater } from './host/calls.js';

/** The code of a failure whose cause Node would tell only on a later turn of the event loop. */
export const UNTOLD = 'a cause that a blocking call cannot learn';

function newServer(): Server {
  return createServer((connection) => connection.destroy()).unref();
}

function listenLater(path: string): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = newServer().on('error', reject);
    // Without `exclusive`, the workers of a cluster would share one socket.
    server.listen({ path, exclusive: true }, () => resolve(server));
  });
}

/** An exclusive `listen` binds before it returns. Only its events come later. */
function tryListening(path: string): Server | undefined {
  const server = newServer().on('error', ignore);
  server.listen({ path, exclusive: true });
  if (server.listening) return server;
  // A runtime that binds later must not hold the name for nobody.
  server.on('listening', () => server.close());
  return undefined;
}

function listenNow(path: string): Server {
  const server = tryListening(path);
  if (server) return server;
  // If a like name that nobody has can be bound, this one is taken.
  const twin = tryListening(path.slice(0, -8) + Math.random().toString(36).slice(2, 9).padStart(8, '~'));
  twin?.close();
  throw Object.assign(new Error('the name cannot be bound'), { code: twin ? 'EADDRINUSE' : UNTOLD });
}

/** Binds a name, or fails with the host's error. */
export function holdName(path: string): Task<Server> {
  return nowOrLater(
    () => listenNow(path),
    () => listenLater(path),
  );
}

/** Frees the name. `close` does that before it returns, and only its callback comes later. */
export function freeName(server: Server): Task<unknown> {
  return nowOrLater<unknown>(
    () => server.close(),
    () => new Promise((resolve) => server.close(resolve)),
  );
}
