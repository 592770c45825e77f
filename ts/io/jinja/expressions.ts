import { spend } from './budget.js';
import { applyFilter } from './filters.js';
import { attributeOf, itemOf, plain, sliceOf } from './members.js';
import { COMPARISONS, operate } from './operators.js';
import type { Argument, Binary, Call, Expression, Identifier, Member } from './syntax.js';
import { Dict, expected, isTrue, itemsOf, type Keywords, tupleOf, type Value } from './values.js';

export class Scope {
  constructor(
    readonly outer?: Scope,
    readonly names = new Map<string, Value>(),
  ) {}

  get(name: string): Value {
    return this.names.has(name) ? this.names.get(name) : this.outer?.get(name);
  }
}

function argumentsOf(nodes: readonly Argument[], scope: Scope): [Value[], Map<string, Value>] {
  let positional: Value[] = [];
  const keywords = new Map<string, Value>();
  for (const node of nodes) {
    if (node.type === 'KeywordArgumentExpression') {
      keywords.set(node.key.value, evaluate(node.value, scope));
    } else if (node.type === 'SpreadExpression') {
      positional = [...positional, ...itemsOf(evaluate(node.argument, scope))];
    } else if (node.type === 'KeywordSpreadExpression') {
      const dict = evaluate(node.argument, scope);
      if (!(dict instanceof Dict)) throw expected('a dict after **', dict);
      for (const [key, value] of dict.entries()) keywords.set(plain(key), value);
    } else {
      positional.push(evaluate(node, scope));
    }
  }
  return [positional, keywords];
}

export function call({ callee, args }: Call, scope: Scope, more?: Keywords): Value {
  const target = evaluate(callee, scope);
  if (typeof target !== 'function') {
    const named = callee.type === 'MemberExpression' ? callee.property : callee;
    throw expected(named.type === 'Identifier' ? `a function "${named.value}"` : 'a function', target);
  }
  const [positional, keywords] = argumentsOf(args, scope);
  return target(positional, more ? new Map([...keywords, ...more]) : keywords);
}

export function filtered(value: Value, filter: Identifier | Call, scope: Scope): Value {
  const [name, args] =
    filter.type === 'Identifier' ? [filter, []] : [filter.callee as Identifier, filter.args];
  const [positional, keywords] = argumentsOf(args, scope);
  return applyFilter(name.value, [value, ...positional], keywords);
}

function member({ object, property, computed }: Member, scope: Scope): Value {
  const value = evaluate(object, scope);
  if (property.type === 'SliceExpression') {
    const [start, stop, step] = [property.start, property.stop, property.step].map(
      (bound) => bound && evaluate(bound, scope),
    );
    return sliceOf(value, start, stop, step);
  }
  if (!computed && property.type === 'Identifier') return attributeOf(value, property.value);
  return itemOf(value, evaluate(property, scope));
}

function binary({ operator, left, right }: Binary, scope: Scope): Value {
  const first = evaluate(left, scope);
  if (operator.value === 'and') return isTrue(first) ? evaluate(right, scope) : first;
  if (operator.value === 'or') return isTrue(first) ? first : evaluate(right, scope);
  const chained =
    left.type === 'BinaryExpression' &&
    COMPARISONS.has(operator.value) &&
    left.operator.type === 'ComparisonBinaryOperator' &&
    left.operator.brackets === operator.brackets;
  if (chained) return first && operate(operator.value, evaluate(left.right, scope), evaluate(right, scope));
  return operate(operator.value, first, evaluate(right, scope));
}

export function evaluate(node: Expression, scope: Scope): Value {
  spend(1);
  switch (node.type) {
    case 'Identifier':
      return scope.get(node.value);
    case 'StringLiteral':
    case 'FloatLiteral':
      return node.value;
    case 'IntegerLiteral':
      return BigInt(node.value);
    case 'ArrayLiteral':
      return node.value.map((item) => evaluate(item, scope));
    case 'TupleLiteral':
      return tupleOf(node.value.map((item) => evaluate(item, scope)));
    case 'ObjectLiteral':
      return new Dict([...node.value].map(([key, item]) => [evaluate(key, scope), evaluate(item, scope)]));
    case 'MemberExpression':
      return member(node, scope);
    case 'CallExpression':
      return call(node, scope);
    case 'BinaryExpression':
      return binary(node, scope);
    case 'UnaryExpression': {
      const value = evaluate(node.argument, scope);
      return node.operator.value === 'not'
        ? !isTrue(value)
        : operate('*', node.operator.value === '-' ? -1n : 1n, value);
    }
    case 'FilterExpression':
      return filtered(evaluate(node.operand, scope), node.filter, scope);
    case 'SelectExpression':
      return isTrue(evaluate(node.test, scope)) ? evaluate(node.lhs, scope) : undefined;
    case 'Ternary':
      return evaluate(isTrue(evaluate(node.condition, scope)) ? node.trueExpr : node.falseExpr, scope);
  }
}
