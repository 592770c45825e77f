// What a reply must be, as plain data for the grammar thread.
import type { ToolUse } from '../tools.js';

export type AnswerRule =
  | { schema: boolean | Record<string, unknown> }
  | { regex: string; dotAll: boolean }
  | { choices: readonly string[] };

/** Where the prompt leaves the model. A `plain` reply has no reasoning and no header. */
export type Opening = 'plain' | 'may-think' | 'thinking';

export interface Constraint {
  answer?: AnswerRule;
  toolUse?: Omit<ToolUse, 'tools'>;
  opening: Opening;
}

/** Without the tools' descriptions, so that requests which differ only in those share a grammar. */
export function constraintOf(
  given: { answer?: AnswerRule; toolUse?: ToolUse },
  opening: Opening,
): Constraint {
  const { tools: _shown, ...toolUse } = given.toolUse ?? {};
  return { answer: given.answer, toolUse: given.toolUse && (toolUse as Constraint['toolUse']), opening };
}

/** Calls that the model is free to make, in any number and shape, are only read. */
export function needsGrammar({ answer, toolUse }: Constraint): boolean {
  return (
    answer !== undefined ||
    (toolUse !== undefined && (!toolUse.several || toolUse.callable.some(({ isStrict }) => isStrict)))
  );
}
