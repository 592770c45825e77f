import { writeFile } from 'node:fs/promises';
import { checkOptions, checkString, describe, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { EvaluateOptions } from '../eval/evaluate.js';
import { fileError } from '../io/files.js';
import { Staging, withStaging } from '../io/staging.js';
import { LIMITS } from '../common/limits.js';
import { openFloatModel } from '../models/open.js';
import { ENGINE_OPTIONS, withEngine } from '../native/engine.js';
import { fitRequest, type QuantizeOptions, readRequest, type Request } from '../pipeline/quantize-options.js';
import type { Recipe } from '../recipes/schema.js';
import { looksLikeSize } from '../pipeline/size/budget.js';
import type { Comparison } from './comparison.js';
import { Contest } from './contest.js';

export interface CompareOptions
  extends Omit<QuantizeOptions, 'output' | 'recipe' | 'size'>, Pick<EvaluateOptions, 'text' | 'context'> {
  /** Presets' names, JSON files, recipes, or sizes such as "3.5bpw". */
  recipes: readonly (string | Recipe)[];
  /** The column or key that holds the text or the messages, in whichever of `text` and `calibration` has it. */
  column?: string;
  /** A new file for the HTML report. */
  output: string;
  /** How many windows of the text are used. Defaults to 32, or 512 lines for an encoder. */
  windows?: number;
}

export interface CompareResult extends Comparison {
  output: string;
  warnings: string[];
}

async function readRequests({
  recipes,
  bits,
  samples,
  seqLen,
  seed,
}: CompareOptions): Promise<Map<string, Request>> {
  if (!Array.isArray(recipes) || recipes.length === 0)
    throw invalidArgument('recipes', 'a list of presets, files, recipes or sizes', recipes);
  if (recipes.length > LIMITS.comparedRecipes)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${recipes.length} recipes pass the limit of ${LIMITS.comparedRecipes}.`,
    );
  const requests = new Map<string, Request>();
  for (const [index, given] of (recipes as readonly (string | Recipe)[]).entries()) {
    const isObject = typeof given === 'object' && given !== null;
    const name = isObject ? `recipe ${index + 1}` : checkString('each recipe', given);
    if (requests.has(name))
      throw new LowbitError('INVALID_ARGUMENT', `The recipe ${describe(name)} is listed twice.`);
    const choice = looksLikeSize(name) ? { size: name } : { recipe: given };
    requests.set(name, await readRequest({ ...choice, bits, samples, seqLen, seed }));
  }
  return requests;
}

/** Measures each recipe against the float model, and writes a report. If it is stopped, the same call skips those that are done. */
export async function compare(options: CompareOptions): Promise<CompareResult> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    ...(['model', 'recipes', 'text', 'column', 'output', 'context', 'windows'] as const),
    ...(['bits', 'calibration', 'samples', 'seqLen', 'seed', 'onProgress', 'signal'] as const),
  ]);
  const output = checkString('output', options.output);
  const asked = await readRequests(options);
  return withEngine(options, async (engine) => {
    const source = await openFloatModel(options.model, options);
    const requests = new Map(
      [...asked].map(([name, request]) => [name, fitRequest(request, source, engine, () => {})]),
    );
    const contest = await Contest.prepare(options, engine, source, [...asked.values()][0]!);
    // A record's key holds all that it depends on, so any earlier comparison may be taken up.
    const staging = await Staging.open(output, 'file', source.checkpoint.folder, async () => ({
      command: 'compare',
    }));
    return withStaging(staging, async () => {
      const found = await contest.run(staging, requests);
      // The plotting library takes long to load, and nothing else needs it.
      const { reportOf } = await import('./report.js');
      const text = typeof options.text === 'string' ? options.text : undefined;
      try {
        await writeFile(
          staging.result,
          reportOf(found, { model: options.model, text, machine: engine.description }),
          { flush: true },
        );
        await staging.publish();
      } catch (error) {
        throw fileError(error, 'write', output);
      }
      return { output, ...found };
    });
  });
}
