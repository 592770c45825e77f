// The grammar of a whole reply: reasoning, then an answer or tool calls.
import { LowbitError } from '../../common/errors.js';
import type { Conventions } from '../replies/conventions.js';
import { HARMONY, HARMONY_ANSWER } from '../replies/harmony.js';
import { inUtf8 } from './characters.js';
import type { AnswerRule, Constraint } from './constraint.js';
import {
  byte,
  choice,
  EMPTY,
  type Expression,
  literal,
  MARKER_BYTE,
  markerToken,
  optional,
  repeat,
  RuleBudget,
  sequence,
  textWithout,
} from './expression.js';
import type { Notation } from './notation.js';
import { regexGrammar } from './regex.js';
import { schemaGrammar } from './schema.js';

function answerGrammar(rule: AnswerRule, budget: RuleBudget): Expression {
  if ('schema' in rule) return schemaGrammar(rule.schema, budget);
  if ('choices' in rule) return choice(rule.choices.map(literal));
  return regexGrammar([rule.regex], { name: 'regex', spell: inUtf8, budget, dotAll: rule.dotAll });
}

/** It begins with neither white space nor `{`. */
const NOT_AN_OBJECT = sequence(
  choice([byte(0x21, 0x7a), byte(0x7c, MARKER_BYTE - 1)]),
  repeat(byte(0, MARKER_BYTE - 1)),
);

/** `markerTokens` are the conventions' markers that the vocabulary has as tokens. */
export function replyGrammar(
  { answer, toolUse, opening }: Constraint,
  { calls, reasoning }: Conventions,
  markerTokens: readonly string[],
): Expression {
  const budget = new RuleBudget();
  const marked = (text: string): Expression => {
    const marker = markerTokens.find((name) => text.includes(name));
    if (marker === undefined) return literal(text);
    const at = text.indexOf(marker);
    return sequence(marked(text.slice(0, at)), markerToken(marker), marked(text.slice(at + marker.length)));
  };
  const tools = (toolUse?.callable ?? []).map(({ name, parameters, isStrict }) => ({
    name,
    argumentsIn: (notation?: Notation): Expression => {
      try {
        return schemaGrammar(isStrict ? parameters : true, budget, notation, { type: 'object' });
      } catch (error) {
        throw error instanceof LowbitError
          ? new LowbitError(error.code, `In the tool "${name}": ${error.message}`)
          : error;
      }
    },
  }));
  const options = toolUse ? [calls.grammar({ tools, several: toolUse.several, marked })] : [];
  const header = calls === HARMONY && opening !== 'plain' ? marked(HARMONY_ANSWER) : EMPTY;
  const given = answer && answerGrammar(answer, budget);
  if (!toolUse?.isRequired) {
    const free = calls.isBare ? NOT_AN_OBJECT : textWithout(calls.opener);
    const mayCallAfter = !given && !calls.isBare && calls !== HARMONY;
    options.push(sequence(header, given ?? free, mayCallAfter ? optional(options[0]!) : EMPTY));
  }
  if (!reasoning || opening === 'plain') return choice(options);
  const closer = reasoning.markers.find((marker) => reasoning.close.startsWith(marker))!;
  const thought = sequence(textWithout(closer), marked(reasoning.close), reasoning.gap);
  return sequence(
    opening === 'thinking' ? thought : optional(sequence(marked(reasoning.open), thought)),
    choice(options),
  );
}
