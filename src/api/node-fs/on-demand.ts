import { OnDemand } from '../../task/on-demand.js';

/** `toNodeFs`, for `transactionSync`. A page that never blocks does not load it. */
export const nodeFsCode = new OnDemand(() => import('./local.js'));
