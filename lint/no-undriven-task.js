// A task is lazy: one that is dropped, tested or awaited does nothing, and the compiler has no objection.
import { alternatives, discards, isWait, mayBeFalsy, resultsOf, tasksAmong } from './task-types.js';

const messages = {
  dropped: 'Nobody drives this task: `yield*` it, or hand it to a scheduler. Only a `Future` may go under `void`.',
  awaited: 'A promise does not drive a task: use `yield*` or `scheduler.run`.',
  tested: 'This tests the task, not its result: use `yield*`.',
  iterated: 'This iterates over the waits of a task, not over its result: use `yield*`.',
  returnedToNobody: 'Whoever calls this function ignores its result, so nobody drives the task.',
  notDelegated: 'This hands the task on undriven: use `yield*`.',
  unused: 'Nobody drives the task in this variable.',
};

function enclosingFunction(node) {
  let outer = node.parent;
  while (outer && !outer.type.includes('Function')) outer = outer.parent;
  return outer;
}

function create(context) {
  const { sourceCode } = context;
  const services = sourceCode.parserServices;
  const checker = services.program.getTypeChecker();
  const compiled = (node) => services.esTreeNodeToTSNodeMap.get(node);
  const typeOf = (node) => services.getTypeAtLocation(node);
  const expectedOf = (node) => checker.getContextualType(compiled(node));
  const resultOf = (fn) => checker.getSignatureFromDeclaration(compiled(fn)).getReturnType();
  const isTask = (type) => tasksAmong(checker, type).length > 0;
  const isLazy = (type) => !tasksAmong(checker, type).every(isWait);
  const elementsOf = (type) =>
    alternatives(type).flatMap((member) => (checker.isArrayLikeType(member) && member.getNumberIndexType()) || []);
  const report = (node, messageId) => context.report({ node, messageId });

  function refuse(node, messageId) {
    if (node && isTask(typeOf(node))) report(node, messageId);
  }

  function checkDropped(node, isDeliberate) {
    if (node.type === 'AssignmentExpression' || node.type === 'AwaitExpression') return;
    if (node.type === 'SequenceExpression') return checkDropped(node.expressions.at(-1), isDeliberate);
    const type = typeOf(node);
    // A future that comes from `yield*` or out of a list was started elsewhere, and its maker answers for it.
    const isOwned =
      isDeliberate || node.type === 'YieldExpression' || ['pop', 'shift'].includes(node.callee?.property?.name);
    if ((isOwned ? isLazy(type) : isTask(type)) || elementsOf(type).some(isLazy)) report(node, 'dropped');
  }

  function checkTested(node) {
    if (!node) return;
    // Its left side is checked as that of any such expression.
    if (node.type === 'LogicalExpression') return checkTested(node.right);
    const type = typeOf(node);
    if (isTask(type) && !mayBeFalsy(type)) report(node, 'tested');
  }

  function checkReturned(node, fn) {
    if (!node || !fn || !isTask(typeOf(node))) return;
    if (fn.async) return report(node, 'awaited');
    if (!fn.generator) return fn.returnType && discards(resultOf(fn)) && report(node, 'returnedToNobody');
    const declared = fn.returnType && expectedOf(node);
    if (!declared || !isTask(declared)) report(node, 'notDelegated');
  }

  function checkCallback(node) {
    if (!node || node.type === 'Literal' || node.type === 'SpreadElement') return;
    if (!resultsOf(typeOf(node)).some(isTask)) return;
    const expected = expectedOf(node);
    const results = expected ? resultsOf(expected) : [];
    if (results.some(discards) && !results.some(isTask)) report(node, 'returnedToNobody');
  }

  function checkCall({ callee, arguments: values }) {
    values.forEach(checkCallback);
    if (callee.object?.name !== 'Promise' && callee.name !== 'awaited') return;
    for (const value of values) {
      if ([typeOf(value), ...elementsOf(typeOf(value))].some(isTask)) report(value, 'awaited');
    }
  }

  return {
    ExpressionStatement: ({ expression }) => checkDropped(expression, false),
    SequenceExpression: ({ expressions }) => expressions.slice(0, -1).forEach((node) => checkDropped(node, false)),
    'UnaryExpression[operator="void"]': ({ argument }) => checkDropped(argument, true),
    AwaitExpression: ({ argument }) => refuse(argument, 'awaited'),
    'IfStatement, ConditionalExpression, WhileStatement, DoWhileStatement, ForStatement': ({ test }) =>
      checkTested(test),
    'UnaryExpression[operator="!"]': ({ argument }) => checkTested(argument),
    LogicalExpression: ({ left }) => left.type === 'LogicalExpression' || checkTested(left),
    'BinaryExpression[operator=/^[!=]==?$/]': ({ left, right }) =>
      left.type === 'CallExpression' && (right.name === 'undefined' || right.raw === 'null') && checkTested(left),
    ForOfStatement: ({ right }) => refuse(right, 'iterated'),
    SpreadElement: ({ argument }) => refuse(argument, 'iterated'),
    'VariableDeclarator[id.type="ArrayPattern"]': ({ init }) => refuse(init, 'iterated'),
    ReturnStatement(node) {
      checkReturned(node.argument, enclosingFunction(node));
      checkCallback(node.argument);
    },
    'ArrowFunctionExpression[expression=true]': (fn) => checkReturned(fn.body, fn),
    'CallExpression, NewExpression': checkCall,
    'ObjectExpression > Property[method=false], PropertyDefinition': ({ value }) => checkCallback(value),
    AssignmentExpression: ({ right }) => checkCallback(right),
    'YieldExpression[argument]'(node) {
      const fn = enclosingFunction(node);
      if (node.delegate) return fn.async && refuse(node.argument, 'awaited');
      const isInTask = !fn.async && (!fn.returnType || isTask(resultOf(fn)));
      if (isInTask && isLazy(typeOf(node.argument))) report(node.argument, 'notDelegated');
    },
    'VariableDeclarator[id.type="Identifier"]'(node) {
      if (node.id.typeAnnotation) checkCallback(node.init);
      if (node.parent.parent.type === 'ExportNamedDeclaration') return;
      const [variable] = sourceCode.getDeclaredVariables(node);
      if (!variable.references.some((reference) => reference.isRead())) refuse(node.id, 'unused');
    },
  };
}

/** Refuses a task that nobody drives. It needs type information. */
export const noUndrivenTask = { meta: { type: 'problem', schema: [], messages }, create };
