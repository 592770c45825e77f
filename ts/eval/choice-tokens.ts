// The tokens of each choice and its context, by the rules of lm-evaluation-harness 0.4.
import { LowbitError } from '../common/errors.js';
import type { CheckedQuestion } from '../io/data/questions.js';
import { invalidData } from '../io/data/row.js';
import { withoutTrailingSpace } from '../io/python-space.js';
import { type Encode, withEncoder } from '../models/encoder.js';
import type { OpenedModel } from '../models/open.js';
import type { Ending } from './ending-passes.js';

/** Holds any token that starts a text. */
const OPENING_CHARACTERS = 256;

async function wholeEndingsOf(
  encode: Encode,
  startToken: number | undefined,
  { context, choices, place }: CheckedQuestion,
): Promise<Ending[]> {
  // A context's trailing space belongs to the word that follows it.
  const bare = withoutTrailingSpace(context);
  const [opening] = await encode(bare.slice(0, OPENING_CHARACTERS), { specialTokens: false });
  const options = { specialTokens: context !== '' && opening !== startToken };
  const own = await encode(bare, options);
  if (own.length === 0 && startToken === undefined)
    throw invalidData(
      place,
      'the context is empty, and the tokenizer has no BOS or EOS token to stand for it.',
    );
  const shared = own.length > 0 ? own : Int32Array.of(startToken!);
  const endings: Ending[] = [];
  for (const choice of choices) {
    const whole = await encode(`${context} ${choice}`, options);
    const first = own.length > 0 ? own.length : Number(whole[0] === startToken);
    endings.push({ context: shared, tokens: whole.slice(first) });
  }
  return endings;
}

/** The choices of all the questions, in order. A context loses its start where the two pass `window` positions. */
export function endingsOf(
  model: OpenedModel,
  questions: readonly CheckedQuestion[],
  window: number,
  signal?: AbortSignal,
): Promise<{ endings: Ending[]; cutQuestions: number }> {
  return withEncoder(
    model,
    async (encode, { startToken }) => {
      const endings: Ending[] = [];
      let cutQuestions = 0;
      for (const question of questions) {
        let isCut = false;
        for (const [index, { context, tokens }] of (
          await wholeEndingsOf(encode, startToken, question)
        ).entries()) {
          if (tokens.length === 0)
            throw invalidData(question.place, `choice ${index} adds no token to its context.`);
          if (tokens.length > window)
            throw new LowbitError(
              'LIMIT_EXCEEDED',
              `${question.place}: choice ${index} has ${tokens.length} tokens, and the context holds ${window}.`,
            );
          const excess = context.length + tokens.length - 1 - window;
          isCut ||= excess > 0;
          endings.push({ context: excess > 0 ? context.subarray(excess) : context, tokens });
        }
        cutQuestions += Number(isCut);
      }
      return { endings, cutQuestions };
    },
    signal,
  );
}
