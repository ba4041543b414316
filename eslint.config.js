import { readdirSync } from 'node:fs';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import typescript from 'typescript-eslint';
import { tasks } from './lint/index.js';

/** From the top down. A folder imports only from the rows below its own. */
const layers = [
  ['cli'],
  ['fs', 'node', 'browser', 'testing', 'internals'],
  ['api'],
  ['mount'],
  ['jobs', 'queries'],
  ['procedures'],
  ['files'],
  ['transaction'],
  ['space'],
  ['tree'],
  ['volume'],
  ['task'],
  ['format'],
  ['device', 'codec'],
  ['platform'],
  ['base'],
];
/** The imports that may go along a row. */
const sideways = { node: ['fs'] };
const mayUseNode = ['node', 'cli', 'platform'];

const takenAtImport = [
  ...['setTimeout', 'clearTimeout', 'setInterval', 'setImmediate', 'queueMicrotask', 'MessageChannel', 'performance'],
  ...['crypto', 'SharedArrayBuffer', 'Atomics', 'WeakRef', 'FinalizationRegistry', 'Reflect', 'Proxy'],
].map((name) => ({ name, message: 'A sandbox may block it later: take it at import, in base/host-globals.ts.' }));

const hotRooms = ['files', 'transaction', 'space', 'tree', 'volume', 'task'];
const lateField = {
  selector: 'PropertyDefinition[optional=true]',
  message: 'Set it to undefined from the start: a field that appears later makes V8 compile its users again.',
};

/** `forbidden` lists the imports that the files in `folder`, a room or a part of one, may not make. */
function rulesFor(folder, forbidden) {
  const [room] = folder.split('/');
  const portable = !mayUseNode.includes(room);
  const patterns = [...forbidden, { regex: '^(?!\\.|node:|#)', message: 'There are no runtime dependencies.' }];
  if (portable) patterns.push({ regex: '^node:', message: 'Platform services enter through #platform.' });
  const onDemand = forbidden.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
    message,
  }));
  return {
    files: [`src/${folder}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...onDemand, ...(hotRooms.includes(room) ? [lateField] : [])],
      'no-restricted-globals': [
        'error',
        ...(portable ? ['Buffer', 'process'] : []),
        ...(room === 'cli' ? [] : takenAtImport),
      ],
    },
  };
}

function upwardImports(room) {
  const allowed = [room, ...(sideways[room] ?? [])];
  const depth = layers.findIndex((row) => row.includes(room));
  const above = layers.slice(0, depth + 1).flatMap((row) => row.filter((name) => !allowed.includes(name)));
  if (above.length === 0) return [];
  return [{ regex: `^(\\.\\./)+(${above.join('|')})/`, message: 'Imports point down the layers.' }];
}

/** The folders of these rooms know nothing of each other. */
function rulesForFeatures(room) {
  const features = readdirSync(new URL(`src/${room}`, import.meta.url));
  return features.map((feature) => {
    const others = features.filter((name) => name !== feature).join('|');
    const regex = `^(\\.\\./)+(${room}/)?(${others})/`;
    return rulesFor(`${room}/${feature}`, [
      ...upwardImports(room),
      { regex, message: 'What several of them share goes in procedures/.' },
    ]);
  });
}

const layerRules = [
  ...layers.flat().map((room) => rulesFor(room, upwardImports(room))),
  ...['jobs', 'queries'].flatMap(rulesForFeatures),
];

export default defineConfig(
  { ignores: ['**/dist'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { rules: { 'no-undef': 'off' } },
  {
    files: ['src/**'],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { tasks },
    rules: {
      'tasks/no-undriven-task': 'error',
      'no-console': 'error',
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
    },
  },
  {
    files: ['src/{task,volume,tree,space,transaction,files,queries,api,fs}/**'],
    rules: { 'tasks/no-inline-generator': 'error' },
  },
  { files: ['src/{volume,tree,space,transaction,files}/**'], rules: { 'tasks/no-promises': 'error' } },
  layerRules,
);
