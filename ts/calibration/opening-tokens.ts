// The first tokens of each window that a decoder writes for itself.
import { LowbitError } from '../common/errors.js';
import { Random } from '../common/random.js';
import { Tokenizer } from '../io/tokenizer.js';
import type { OpenedModel } from '../models/open.js';
import { specialTokens } from '../models/special-tokens.js';
import type { SolveContext } from '../solve/context.js';
import { CHATS, TEXTS } from './openings.js';
import type { CalibrationSize } from './text.js';

type Context = Omit<SolveContext, 'engine'>;

/** Those that the template takes. Many refuse a system message or tools, and then get the user's message alone. */
async function encodeChats(tokenizer: Tokenizer, { signal, warn }: Context): Promise<Int32Array[]> {
  let refusal = '';
  const refused = (error: unknown): undefined => {
    if (!(error instanceof LowbitError) || signal?.aborted) throw error;
    refusal = error.message;
  };
  const chats: Int32Array[] = [];
  for (const chat of CHATS) {
    const plain = { messages: chat.messages.slice(-1), variables: { add_generation_prompt: true } };
    const tokens =
      (await tokenizer.encodeChat(chat, { signal }).catch(refused)) ??
      (await tokenizer.encodeChat(plain, { signal }).catch(refused));
    if (tokens) chats.push(tokens);
  }
  if (chats.length === 0) warn(`The model was calibrated on no chats, since its template fails. ${refusal}`);
  return chats;
}

async function encodeOpenings(folder: string, context: Context): Promise<[Int32Array[], Int32Array[]]> {
  const { signal } = context;
  const tokenizer = await Tokenizer.load(folder, { signal }).catch((error: unknown) => {
    if (!(error instanceof LowbitError) || signal?.aborted) throw error;
    context.warn(`The model wrote its calibration text without prompts. ${error.message}`);
  });
  if (!tokenizer) return [[], []];
  try {
    const texts: Int32Array[] = [];
    for (const text of TEXTS) texts.push(text ? await tokenizer.encode(text, { signal }) : new Int32Array());
    return [tokenizer.hasChatTemplate ? await encodeChats(tokenizer, context) : [], texts];
  } finally {
    await tokenizer.dispose();
  }
}

/** With a chat template, every other window is a chat. An opening that would leave the model little to write is not used. */
export async function openingTokens(
  model: OpenedModel,
  { samples, length }: CalibrationSize,
  context: Context,
): Promise<number[][]> {
  const { vocabulary } = model.architecture;
  const random = new Random(context.seed, 5);
  const [start] = [...specialTokens(model, 'bos_token_id'), ...specialTokens(model, 'eos_token_id')];
  const fits = (tokens: Int32Array): boolean =>
    tokens.length < 0.75 * length && tokens.every((token) => token < vocabulary);
  const [chats, texts] = (await encodeOpenings(model.checkpoint.folder, context)).map((all) =>
    all.filter(fits),
  ) as [Int32Array[], Int32Array[]];
  const kinds = chats.length > 0 ? 2 : 1;
  return Array.from({ length: samples }, (_, window) => {
    const turn = Math.floor(window / kinds);
    if (kinds === 2 && window % 2 === 0) return [...chats[turn % chats.length]!];
    const text = texts[turn % texts.length];
    return text?.length ? [...text] : [start ?? random.below(vocabulary)];
  });
}
