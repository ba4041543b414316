import { readHostFile } from '../../node/trees.js';
import type { Call } from '../call.js';
import { reading, writing } from '../image.js';
import { saveStream, standardInput } from '../streams.js';
import { UsageError } from '../usage-error.js';
import { parseCount } from '../values.js';

export function send(call: Call): Promise<void> {
  const version = call.value('proto', parseCount);
  if (version !== undefined && version !== 1 && version !== 2)
    throw new UsageError(`--proto must be 1 or 2, not ${version}`);
  const options = {
    parent: call.text('parent'),
    cloneSources: call.all('clone-source'),
    compressedData: call.has('compressed-data'),
  };
  return reading(call, (fs) =>
    saveStream(call, call.text('file') ?? '-', () => fs.send(call.operands[1], { ...options, version, ...call.job() })),
  );
}

export function receive(call: Call): Promise<void> {
  const file = call.text('file') ?? '-';
  const stream = file === '-' ? standardInput('a send stream') : readHostFile(file);
  return writing(call, async (fs) => {
    const received = await fs.receive(stream, call.operands[1], call.job());
    await call.answer(
      received,
      received.map(({ path }) => path),
    );
  });
}

export function diff(call: Call): Promise<void> {
  const [, older, newer] = call.operands;
  return reading(call, (fs) =>
    call.list(fs.diff(older, newer).batches(), (differences) =>
      differences.map(
        ({ change, path, from }) => `${change.padEnd(8)}  ${from === undefined ? '' : `${from} -> `}${path}`,
      ),
    ),
  );
}
