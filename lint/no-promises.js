const message = 'Only the event loop can resume a promise, so a blocking call would wait for ever: write a task.';

/** Refuses `async` functions and `.then`. */
export const noPromises = {
  meta: { type: 'problem', schema: [], messages: { promise: message } },
  create(context) {
    const report = (node) => context.report({ node, messageId: 'promise' });
    return {
      ':function[async=true]': report,
      'CallExpression > MemberExpression.callee > Identifier.property[name="then"]': report,
    };
  },
};
