// The texts that meet several regular conditions at once, and have given lengths.
//
// The conditions run side by side as one deterministic automaton over characters, whose states are sets of theirs.
// The grammar then has a rule for each of those states and each count of characters.
import { sumOf } from '../../common/numbers.js';
import { type CharacterSet, type Spelling, union } from './characters.js';
import { choice, EMPTY, type Expression, type RuleBudget, sequence } from './expression.js';

/** The least and the most characters of a text. */
export type Lengths = readonly [number, number];

export interface Condition {
  /** Made of characters, without recursion. */
  grammar: Expression;
  isNegated: boolean;
}

/** The rules that a pattern and a length may take together. A longer maximum is lowered to fit, but not below 256. */
const COUNTED_RULES = 30_000;

function lengthsOf(expression: Expression): Lengths {
  switch (expression.kind) {
    case 'sequence':
      return expression.items.map(lengthsOf).reduce((a, b) => [a[0] + b[0], a[1] + b[1]], [0, 0]);
    case 'choice':
      return expression.options
        .map(lengthsOf)
        .reduce((a, b) => [Math.min(a[0], b[0]), Math.max(a[1], b[1])], [Infinity, 0]);
    case 'repeat': {
      const [least, most] = lengthsOf(expression.item);
      return [
        expression.least && least * expression.least,
        most && expression.most && most * expression.most,
      ];
    }
    default:
      return [1, 1];
  }
}

/** A state of one condition. With a set, it takes one of those characters to go on. */
interface Place {
  id: number;
  set?: CharacterSet;
  next: Place[];
}

interface State {
  accepts: boolean;
  edges: { character: Expression; to: State }[];
}

function placesOf(conditions: readonly Condition[], budget: RuleBudget): { start: Place; end: Place }[] {
  let count = 0;
  const place = (next: Place[], set?: CharacterSet): Place => {
    budget.spend();
    return { id: count++, set, next };
  };
  const before = (expression: Expression, next: Place): Place => {
    if (expression.kind === 'sequence')
      return expression.items.reduceRight((to, item) => before(item, to), next);
    if (expression.kind === 'choice') return place(expression.options.map((option) => before(option, next)));
    if (expression.kind !== 'repeat')
      return place([next], expression.kind === 'character' ? expression.set : []);
    const { item, least, most } = expression;
    let start = place([next]);
    if (most === Infinity) start.next.push(before(item, start));
    else for (let more = least; more < most; more++) start = place([next, before(item, start)]);
    for (let done = 0; done < least; done++) start = place([before(item, start)]);
    return start;
  };
  return conditions.map(({ grammar }) => {
    const end = place([]);
    return { start: before(grammar, end), end };
  });
}

/** The characters, grouped by which of these places take them. */
function movesFrom(places: readonly Place[]): { set: CharacterSet; next: Place[] }[] {
  const cuts = places.flatMap((place) =>
    place.set!.flatMap(
      ([low, high]) =>
        [
          [low, place],
          [high + 1, place],
        ] as const,
    ),
  );
  cuts.sort((a, b) => a[0] - b[0]);
  const taking = new Set<Place>();
  const moves = new Map<string, { set: [number, number][]; next: Place[] }>();
  for (const [at, [point, place]] of cuts.entries()) {
    if (!taking.delete(place)) taking.add(place);
    if (taking.size === 0 || cuts[at + 1]![0] === point) continue;
    const key = Int32Array.from(taking, ({ id }) => id)
      .toSorted()
      .join();
    if (!moves.has(key)) moves.set(key, { set: [], next: [...taking].flatMap(({ next }) => next) });
    moves.get(key)!.set.push([point, cuts[at + 1]![0] - 1]);
  }
  return [...moves.values()];
}

/** The first is where a text starts. */
function statesOf(conditions: readonly Condition[], spell: Spelling, budget: RuleBudget): State[] {
  const automata = placesOf(conditions, budget);
  const states = new Map<string, [State, Place[]]>();
  const stateOf = (from: readonly Place[]): State => {
    const reached = new Set(from);
    for (const { set, next } of reached) if (!set) for (const place of next) reached.add(place);
    budget.spend(reached.size / 8);
    const waiting = [...reached].filter(({ set }) => set);
    const accepts = automata.every(({ end }, index) => reached.has(end) !== conditions[index]!.isNegated);
    const key = `${accepts} ${Int32Array.from(waiting, ({ id }) => id)
      .toSorted()
      .join()}`;
    if (!states.has(key)) states.set(key, [{ accepts, edges: [] }, waiting]);
    return states.get(key)![0];
  };
  const spellings = new Map<string, Expression>();
  stateOf(automata.map(({ start }) => start));
  for (const [{ edges }, waiting] of states.values()) {
    budget.spend(sumOf(waiting, ({ set }) => set!.length) / 8);
    for (const { set, next } of movesFrom(waiting)) {
      const key = set.join();
      budget.spend(set.length * (spellings.has(key) ? 1 / 16 : 1));
      if (!spellings.has(key)) spellings.set(key, spell(union(set)));
      edges.push({ character: spellings.get(key)!, to: stateOf(next) });
    }
  }
  return Array.from(states.values(), ([state]) => state);
}

/** The first condition is not negated. */
export function intersection(
  conditions: readonly Condition[],
  [least, most]: Lengths,
  spell: Spelling,
  budget: RuleBudget,
): Expression {
  const lengths = conditions.filter(({ isNegated }) => !isNegated).map(({ grammar }) => lengthsOf(grammar));
  const [shortest, longest] = [
    Math.max(...lengths.map((own) => own[0])),
    Math.min(...lengths.map((own) => own[1])),
  ];
  if (conditions.length === 1 && shortest >= least && longest <= most) return conditions[0]!.grammar;
  const states = statesOf(conditions, spell, budget);
  const lastCount =
    longest <= most
      ? least
      : Math.min(most, Math.max(least, shortest, 256, Math.floor(COUNTED_RULES / states.length)));
  const rules: Map<State, Expression>[] = [];
  const unfinished: [Expression[], State, number][] = [];
  const ruleOf = (state: State, count: number): Expression => {
    const known = (rules[count] ??= new Map());
    if (!known.has(state)) {
      const rule = choice(state.accepts && count >= least ? [EMPTY] : []);
      budget.spend();
      known.set(state, rule);
      unfinished.push([rule.options, state, count]);
    }
    return known.get(state)!;
  };
  const root = ruleOf(states[0]!, 0);
  for (const [options, { edges }, count] of unfinished) {
    // Without a maximum to reach, counting stops at the minimum.
    if (count === lastCount && longest > most) continue;
    for (const { character, to } of edges)
      options.push(sequence(character, ruleOf(to, Math.min(count + 1, lastCount))));
  }
  return root;
}
