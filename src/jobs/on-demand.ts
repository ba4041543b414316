import { OnDemand } from '../task/on-demand.js';
import type * as jobs from './rare-jobs.js';

export type RareJobs = typeof jobs;

export const rareJobs = new OnDemand(() => import('./rare-jobs.js'));
