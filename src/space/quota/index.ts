export { Accounts } from './accounts.js';
export { Groups } from './groups.js';
