import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import typescript from 'typescript-eslint';

/** From the top down. A folder imports only from the rows below its own. */
const layers = [
  ['cli'],
  ['node', 'browser', 'testing', 'internals'],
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
const mayUseNode = ['node', 'cli', 'platform'];

const takenAtImport = [
  ...['setTimeout', 'clearTimeout', 'setInterval', 'setImmediate', 'queueMicrotask', 'MessageChannel', 'performance'],
  ...['crypto', 'SharedArrayBuffer', 'Atomics', 'WeakRef', 'FinalizationRegistry', 'Reflect', 'Proxy'],
].map((name) => ({ name, message: 'A sandbox may block it later: take it at import, in base/host-globals.ts.' }));

const layerRules = layers.flatMap((row, depth) =>
  row.map((folder) => {
    const above = layers.slice(0, depth + 1).flatMap((names) => names.filter((name) => name !== folder));
    const patterns = [{ regex: '^(?!\\.|node:|#)', message: 'There are no runtime dependencies.' }];
    if (above.length > 0) {
      patterns.push({ regex: `^(\\.\\./)+(${above.join('|')})/`, message: 'Imports point down the layers.' });
    }
    const portable = !mayUseNode.includes(folder);
    if (portable) patterns.push({ regex: '^node:', message: 'Platform services enter through #platform.' });
    return {
      files: [`src/${folder}/**`],
      rules: {
        'no-restricted-imports': ['error', { patterns }],
        'no-restricted-globals': [
          'error',
          ...(portable ? ['Buffer', 'process'] : []),
          ...(folder === 'cli' ? [] : takenAtImport),
        ],
      },
    };
  }),
);

export default defineConfig(
  { ignores: ['**/dist'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { rules: { 'no-undef': 'off' } },
  {
    files: ['src/**'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      'no-console': 'error',
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
    },
  },
  {
    files: ['src/{files,transaction,space,tree,volume,task}/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'PropertyDefinition[optional=true]',
          message: 'Set it to undefined from the start: a field that appears later makes V8 compile its users again.',
        },
      ],
    },
  },
  layerRules,
);
