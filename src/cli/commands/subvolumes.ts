import type { Subvolume } from '../../api/calls/subvolumes.js';
import type { Call } from '../call.js';
import { reading, writing } from '../image.js';
import { alignColumns } from '../output.js';
import { parseBoolean, parseSubvolume } from '../values.js';

function describe(call: Call, subvolume: Subvolume): Promise<void> {
  const { id, path, readOnly, uuid, parentUuid = '-', receivedUuid = '-' } = subvolume;
  const facts = {
    Path: path,
    ID: String(id),
    'Read-only': readOnly ? 'yes' : 'no',
    UUID: uuid,
    'Parent UUID': parentUuid,
    'Received UUID': receivedUuid,
  };
  return call.answer(subvolume, alignColumns(Object.entries(facts)));
}

export function list(call: Call): Promise<void> {
  return reading(call, async ({ subvolumes }) => {
    const defaultId = (await subvolumes.getDefault()).id;
    const all = (await subvolumes.list()).map((subvolume) => ({ ...subvolume, default: subvolume.id === defaultId }));
    await call.table(all, ['ID', 'FLAGS', 'UUID', 'PATH'], ({ id, readOnly, uuid, path }) => [
      id,
      (readOnly ? 'ro' : 'rw') + (id === defaultId ? ',default' : ''),
      uuid,
      path,
    ]);
  });
}

export function show(call: Call): Promise<void> {
  return reading(call, async (fs) => describe(call, await fs.subvolumes.get(parseSubvolume(call.operands[1]))));
}

export function getDefault(call: Call): Promise<void> {
  return reading(call, async (fs) => describe(call, await fs.subvolumes.getDefault()));
}

export function create(call: Call): Promise<void> {
  return writing(call, (fs) =>
    fs.transaction(async (tx) => {
      for (const path of call.operands.slice(1)) await tx.subvolumes.create(path);
    }),
  );
}

export function snapshot(call: Call): Promise<void> {
  const [, source, target] = call.operands;
  return writing(call, (fs) => fs.subvolumes.snapshot(source, target, { readOnly: call.has('read-only') }));
}

export function remove(call: Call): Promise<void> {
  return writing(call, async (fs) => {
    await fs.transaction(async (tx) => {
      for (const path of call.operands.slice(1)) await tx.subvolumes.delete(path);
    });
    await fs.subvolumes.sync({ signal: call.signal });
  });
}

export function setDefault(call: Call): Promise<void> {
  return writing(call, (fs) => fs.subvolumes.setDefault(parseSubvolume(call.operands[1])));
}

export function setReadOnly(call: Call): Promise<void> {
  const readOnly = parseBoolean(call.operands[2], 'the last word');
  return writing(call, (fs) => fs.subvolumes.setReadOnly(call.operands[1], readOnly));
}
