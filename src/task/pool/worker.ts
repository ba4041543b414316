// The script that each worker of the pool runs.
import { connectToParent } from '#platform';
import { answer, READY, type Request } from './messages.js';

const post = connectToParent((request) => post(...answer(request as Request)));
post(READY, []);
