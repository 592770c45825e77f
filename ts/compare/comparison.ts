// What `compare` finds, and the table that both the terminal and the report show.
import { megabytes, percent, printable } from '../common/display.js';
import type { Evaluation } from '../eval/text.js';
import type { ModelSize } from '../models/inspect.js';

export interface ComparedModel
  extends ModelSize, Pick<Evaluation, 'perplexity' | 'klDivergence' | 'top1Agreement' | 'cosineSimilarity'> {
  /** Of decoding one sequence, or of an encoder reading lines of the text. */
  tokensPerSecond: number;
  /** Null for an encoder. */
  promptTokensPerSecond: number | null;
  /** Of an image classifier, with the reading of the files. */
  imagesPerSecond?: number;
  /** These five are those of `evaluate`, with `choices`. A classifier has the three that are not normalized. */
  accuracy?: number;
  normalizedAccuracy?: number;
  standardError?: number;
  normalizedStandardError?: number;
  changedAnswers?: number;
}

export interface ComparedLayer {
  name: string;
  /** In words, such as "pyramid 2.5-bit". */
  format: string;
  bitsPerWeight: number;
  /** The norm of the error in its outputs over that of the outputs, on the float model's inputs. */
  error: number;
}

export interface ComparedRecipe extends ComparedModel {
  /** As it was given, or "recipe 2" for an object in second place. */
  recipe: string;
  /** 0 for a model that was finished already. */
  quantizeSeconds: number;
  /** Of a model that was finished already, or is kept. */
  folder?: string;
  layers: ComparedLayer[];
}

export interface Comparison {
  /** The float model. */
  reference: ComparedModel;
  /** In the order of the recipes. */
  rows: ComparedRecipe[];
  /** On which quality was measured. 0 for a classifier. */
  tokens: number;
  /** On which accuracy was measured. */
  questions?: number;
  /** A classifier's texts or images. */
  items?: number;
}

export const FLOAT_NAME = 'float model';

function withError(share?: number, error?: number): string | undefined {
  return share === undefined ? undefined : `${percent(share)} ± ${(100 * error!).toFixed(1)}`;
}

function whole(value: number | null | undefined): string | undefined {
  return value?.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/** A column is left out if no model has a value for it. */
const COLUMNS: Record<string, (model: ComparedModel & Partial<ComparedRecipe>) => string | undefined> = {
  recipe: ({ recipe = FLOAT_NAME }) => printable(recipe),
  file: ({ bytes }) => megabytes(bytes),
  memory: ({ residentBytes }) => megabytes(residentBytes),
  bits: ({ bitsPerWeight }) => bitsPerWeight.toFixed(2),
  perplexity: ({ perplexity }) => perplexity?.toFixed(2),
  'KL divergence': ({ klDivergence }) => klDivergence?.toFixed(5),
  'same top token': ({ top1Agreement }) => (top1Agreement === null ? undefined : percent(top1Agreement)),
  'cosine similarity': ({ cosineSimilarity }) => cosineSimilarity?.toFixed(5),
  accuracy: (model) => withError(model.accuracy, model.standardError),
  'normalized accuracy': (model) => withError(model.normalizedAccuracy, model.normalizedStandardError),
  'changed answers': ({ changedAnswers }) =>
    changedAnswers === undefined ? undefined : percent(changedAnswers),
  'tokens/s': ({ tokensPerSecond, imagesPerSecond }) =>
    imagesPerSecond ? undefined : whole(tokensPerSecond),
  'images/s': ({ imagesPerSecond }) => whole(imagesPerSecond),
  'prompt tokens/s': ({ promptTokensPerSecond }) => whole(promptTokensPerSecond),
  'seconds to make': ({ quantizeSeconds }) => whole(quantizeSeconds || undefined),
};

/** The heads, a row for each recipe, and the float model's. */
export function summaryOf({ reference, rows }: Comparison): string[][] {
  const models = [...rows, reference];
  const shown = Object.entries(COLUMNS).filter(([, cell]) =>
    models.some((model) => cell(model) !== undefined),
  );
  return [shown.map(([head]) => head), ...models.map((model) => shown.map(([, cell]) => cell(model) ?? ''))];
}
