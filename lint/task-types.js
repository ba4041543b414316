// Tells from TypeScript's types what is a task.
import ts from 'typescript';

/** The members of a union, or else the type itself. A type parameter stands for its constraint. */
export function alternatives(type) {
  const known = (type.isTypeParameter() && type.getConstraint()) || type;
  return known.isUnion() ? known.types : [known];
}

/** Whether it is under way already, as a `Future` is. */
export function isWait(type) {
  return type.getProperty('addWaiter') !== undefined;
}

/** Whether a value that is given this type is never looked at again. */
export function discards(type) {
  return alternatives(type).some(({ flags }) => flags & (ts.TypeFlags.Void | ts.TypeFlags.Unknown | ts.TypeFlags.Any));
}

/** Whether a test of such a value can fail. */
export function mayBeFalsy(type) {
  return alternatives(type).some(({ flags }) => flags & ts.TypeFlags.PossiblyFalsy || flags & ts.TypeFlags.Any);
}

/** The types that calling it may give. */
export function resultsOf(type) {
  return alternatives(type).flatMap((member) => member.getCallSignatures().map((call) => call.getReturnType()));
}

function yieldsOf(checker, type) {
  const method = type.getProperties().find(({ escapedName }) => escapedName.startsWith('__@iterator@'));
  if (!method) return [];
  return resultsOf(checker.getTypeOfSymbol(method))
    .filter(({ symbol }) => symbol?.name === 'Iterator' || symbol?.name === 'Generator')
    .flatMap((iterator) => alternatives(checker.getTypeArguments(iterator)[0]));
}

function isTask(checker, type) {
  // These two are their own iterators, whose types do not say what they yield.
  if (type.getProperty('next') && (type.symbol?.name === 'Ready' || isWait(type))) return true;
  return yieldsOf(checker, type).some(isWait);
}

/** The alternatives of a type that are tasks. */
export function tasksAmong(checker, type) {
  return alternatives(type).filter((member) => isTask(checker, member));
}
