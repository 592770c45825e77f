// A Jinja template, run with Python's values. The interpreter of @huggingface/jinja has JavaScript's, and cannot tell
// what a template wrote from what it was given.
import { finish, type Steps } from '../steps.js';
import { spend, withBudget } from './budget.js';
import { call, evaluate, filtered, Scope } from './expressions.js';
import { GLOBALS } from './globals.js';
import { type Token, tokenize } from './lexer.js';
import { str } from './spelling.js';
import { type Expression, type For, type Parameter, parseTokens, type Statement } from './syntax.js';
import { concat, originsOf, Quoted, read, type Text } from './text.js';
import {
  type Callable,
  Dict,
  equals,
  expected,
  isTrue,
  itemsOf,
  Namespace,
  tupleOf,
  type Value,
} from './values.js';

interface Output {
  text: Text;
}

type Jump = 'Break' | 'Continue' | undefined;

function assign(target: Expression, value: Value, scope: Scope): void {
  if (target.type === 'Identifier') {
    scope.names.set(target.value, value);
  } else if (target.type === 'TupleLiteral') {
    const items = itemsOf(value);
    if (items.length !== target.value.length)
      throw new Error(`expected ${target.value.length} values to unpack, found ${items.length}`);
    target.value.forEach((one, index) => assign(one, items[index], scope));
  } else if (target.type === 'FilterExpression') {
    assign(target.operand, filtered(value, target.filter, scope), scope);
  } else {
    const object = target.type === 'MemberExpression' ? evaluate(target.object, scope) : undefined;
    if (!(object instanceof Namespace)) throw expected('a name or a namespace to assign to', object);
    object.attributes.set((target as { property: { value: string } }).property.value, value);
  }
}

function* captured(body: readonly Statement[], scope: Scope): Steps<Text> {
  const output: Output = { text: '' };
  yield* execute(body, new Scope(scope), output);
  return output.text;
}

function macro(parameters: readonly Parameter[], body: readonly Statement[], outer: Scope): Callable {
  return (positional, keywords) => {
    spend(8);
    const scope = new Scope(outer);
    const rest = new Map(keywords);
    parameters.forEach((parameter, index) => {
      const name = parameter.type === 'Identifier' ? parameter.value : parameter.key.value;
      const given = index < positional.length ? positional[index] : rest.get(name);
      const absent = index >= positional.length && !rest.delete(name);
      scope.names.set(
        name,
        absent && parameter.type !== 'Identifier' ? evaluate(parameter.value, scope) : given,
      );
    });
    scope.names.set('caller', rest.get('caller'));
    rest.delete('caller');
    scope.names.set('varargs', tupleOf(positional.slice(parameters.length))).set('kwargs', new Dict(rest));
    return finish(captured(body, scope));
  };
}

/** `loop`, and the function that moves it to an item. */
function loopOver(items: readonly Value[]): [Namespace, (index: number) => void] {
  let [current, previous]: [number, Value] = [0, undefined];
  const attributes = new Map<string, Value>([
    ['length', BigInt(items.length)],
    ['depth', 1n],
    ['depth0', 0n],
    ['cycle', (given) => given[current % given.length]],
    ['changed', (given) => !equals(previous, (previous = [...given]))],
  ]);
  const moveTo = (index: number): void => {
    current = index;
    attributes.set('index0', BigInt(index)).set('index', BigInt(index + 1));
    attributes
      .set('revindex0', BigInt(items.length - index - 1))
      .set('revindex', BigInt(items.length - index));
    attributes.set('first', index === 0).set('last', index === items.length - 1);
    attributes.set('previtem', items[index - 1]).set('nextitem', items[index + 1]);
  };
  return [new Namespace(attributes), moveTo];
}

function* executeFor(
  { loopvar, iterable, body, defaultBlock }: For,
  outer: Scope,
  output: Output,
): Steps<Jump> {
  const scopeOf = (item: Value): Scope => {
    spend(4);
    const scope = new Scope(outer);
    assign(loopvar, item, scope);
    return scope;
  };
  const items =
    iterable.type === 'SelectExpression'
      ? itemsOf(evaluate(iterable.lhs, outer)).filter((item) =>
          isTrue(evaluate(iterable.test, scopeOf(item))),
        )
      : itemsOf(evaluate(iterable, outer));
  const [loop, moveTo] = loopOver(items);
  for (let index = 0; index < items.length; index++) {
    const scope = scopeOf(items[index]);
    scope.names.set('loop', loop);
    moveTo(index);
    if ((yield* execute(body, scope, output)) === 'Break') break;
    yield;
  }
  return items.length === 0 ? yield* execute(defaultBlock, new Scope(outer), output) : undefined;
}

function* execute(statements: readonly Statement[], scope: Scope, output: Output): Steps<Jump> {
  for (const node of statements) {
    let jump: Jump;
    let written: Value;
    switch (node.type) {
      case 'Break':
      case 'Continue':
        return node.type;
      case 'If':
        jump = yield* execute(isTrue(evaluate(node.test, scope)) ? node.body : node.alternate, scope, output);
        break;
      case 'For':
        jump = yield* executeFor(node, scope, output);
        break;
      case 'Set':
        assign(
          node.assignee,
          node.value ? evaluate(node.value, scope) : yield* captured(node.body, scope),
          scope,
        );
        break;
      case 'Macro':
        scope.names.set(node.name.value, macro(node.args, node.body, scope));
        break;
      case 'CallStatement':
        written = call(
          node.call,
          scope,
          new Map([['caller', macro(node.callerArgs ?? [], node.body, scope)]]),
        );
        break;
      case 'FilterStatement':
        written = filtered(yield* captured(node.body, scope), node.filter, scope);
        break;
      default:
        written = evaluate(node, scope);
    }
    if (jump) return jump;
    if (written !== undefined) output.text = concat(output.text, str(written));
  }
  return undefined;
}

export class Template {
  readonly tokens: readonly Token[];
  readonly #statements: Statement[];

  constructor(source: string) {
    const tokens = tokenize(source);
    this.tokens = tokens;
    this.#statements = parseTokens(tokens);
  }

  render(variables: Map<string, Value>): Steps<Quoted> {
    return withBudget(this.#render(new Scope(new Scope(undefined, GLOBALS), variables)));
  }

  *#render(scope: Scope): Steps<Quoted> {
    const text = yield* captured(this.#statements, scope);
    return new Quoted(read(text), originsOf(text));
  }
}
