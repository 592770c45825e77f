// The thread that compiles constraints and works out their masks.
import { parentPort, workerData } from 'node:worker_threads';
import { LowbitError, messageOf } from '../../common/errors.js';
import type { Order, Reply } from '../../common/worker-client.js';
import { Detokenizer, type Vocabulary } from '../../io/detokenizer.js';
import { conventionsOf } from '../replies/conventions.js';
import { Automaton, DEAD } from './automaton.js';
import type { Constraint } from './constraint.js';
import { MARKER_BYTE, tooComplex } from './expression.js';
import { Masker, Matcher } from './matcher.js';
import { replyGrammar } from './reply-grammar.js';
import { TokenTree } from './token-tree.js';

export interface Setup {
  vocabulary: Vocabulary;
  /** Of a row of logits. */
  width: number;
  endTokens: readonly number[];
  markers: ReadonlyMap<number, string>;
  templateText: string;
}

export type Request =
  | { kind: 'open'; matchers: readonly number[]; constraint: Constraint }
  | { kind: 'masks'; matcher: number; accepted: readonly number[]; draft: readonly number[] }
  | { kind: 'close'; matcher: number };

const KEPT_GRAMMARS = 16;

const { vocabulary, width, endTokens, markers, templateText } = workerData as Setup;
const detokenizer = new Detokenizer(vocabulary);

function spellingOf(token: number): string {
  if (endTokens.includes(token)) return '';
  const marker = markers.get(token);
  const bytes = Buffer.from(marker ?? detokenizer.bytesOf(token));
  if (marker) return String.fromCharCode(MARKER_BYTE) + bytes.toString('latin1');
  return bytes.includes(MARKER_BYTE) ? '' : bytes.toString('latin1');
}

const tree = new TokenTree(
  Array.from({ length: width }, (_, token) => spellingOf(token)),
  endTokens,
);
const conventions = conventionsOf(templateText);
/** Least recently used first. */
const maskers = new Map<string, Masker>();
const matchers = new Map<number, Matcher>();

function maskerOf(constraint: Constraint): Masker {
  const key = JSON.stringify(constraint);
  let masker = maskers.get(key);
  if (!masker || masker.isOvergrown) {
    const automaton = new Automaton(replyGrammar(constraint, conventions, [...markers.values()]));
    if (automaton.start === DEAD)
      throw new LowbitError('INVALID_ARGUMENT', 'No answer can meet the constraint.');
    masker = new Masker(automaton, tree);
  }
  maskers.delete(key);
  maskers.set(key, masker);
  if (maskers.size > KEPT_GRAMMARS) maskers.delete(maskers.keys().next().value!);
  return masker;
}

function answer(request: Request): Int32Array[] {
  if (request.kind === 'masks') {
    const matcher = matchers.get(request.matcher);
    if (!matcher)
      throw new LowbitError('IO_FAILED', 'The grammar thread was started again during the request.');
    for (const token of request.accepted) matcher.accept(token);
    return matcher.masks(request.draft);
  }
  if (request.kind === 'close') {
    matchers.delete(request.matcher);
  } else {
    const masker = maskerOf(request.constraint);
    for (const id of request.matchers) matchers.set(id, new Matcher(masker));
  }
  return [];
}

parentPort!.on('message', ({ id, request }: Order<Request>) => {
  try {
    if (request) parentPort!.postMessage({ id, value: answer(request) } satisfies Reply);
  } catch (caught) {
    const error = caught instanceof RangeError ? tooComplex('it is nested too deeply') : caught;
    const code = error instanceof LowbitError ? error.code : 'INVALID_ARGUMENT';
    parentPort!.postMessage({ id, code, message: messageOf(error) } satisfies Reply);
  }
});
