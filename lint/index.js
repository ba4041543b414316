import { noInlineGenerator } from './no-inline-generator.js';
import { noPromises } from './no-promises.js';
import { noUndrivenTask } from './no-undriven-task.js';

/** The ESLint plugin that keeps the rules for writing tasks. */
export const tasks = {
  rules: {
    'no-inline-generator': noInlineGenerator,
    'no-promises': noPromises,
    'no-undriven-task': noUndrivenTask,
  },
};
