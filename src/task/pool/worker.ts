// The script that each worker of the pool runs.
import { connectToParent } from '#platform';
import { answer, READY, type Request } from './messages.js';
import { answerCall, type ModuleCall } from './module-call.js';

const post = connectToParent((message) => {
  const request = message as Request | ModuleCall;
  if ('module' in request) void answerCall(request, post);
  else post(...answer(request));
});
post(READY, []);
