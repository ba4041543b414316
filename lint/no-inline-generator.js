const message = 'Each evaluation of a `function*` costs 2 µs: declare it once, in the module or as a method.';

/** Refuses a generator function that may be created more than once. */
export const noInlineGenerator = {
  meta: { type: 'suggestion', schema: [], messages: { inline: message } },
  create: (context) => ({
    ':function[generator=true][async=false]'(node) {
      const isMethod = node.parent.type === 'MethodDefinition' || node.parent.method === true;
      const isNested = context.sourceCode
        .getAncestors(node)
        .some(({ type }) => type.includes('Function') || type === 'PropertyDefinition');
      if (isNested || (node.type === 'FunctionExpression' && !isMethod)) context.report({ node, messageId: 'inline' });
    },
  }),
};
