import { writeFile } from 'node:fs/promises';
import { checkOptions, checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { EvaluateChoicesOptions } from '../eval/choices.js';
import type { EvaluateClassesOptions } from '../eval/classes.js';
import type { EvaluateOptions } from '../eval/text.js';
import { fileError } from '../io/files.js';
import { Staging, withStaging } from '../io/staging.js';
import { openFloatModel } from '../models/open.js';
import { checkEngineOptions, ENGINE_OPTIONS, withEngine } from '../native/engine.js';
import type { LocalQuantizeOptions } from '../pipeline/quantize-options.js';
import type { SolvePool } from '../solve/pool.js';
import type { Comparison } from './comparison.js';
import { Contest } from './contest.js';
import { type EntryOptions, fitEntry, readEntries } from './entries.js';
import { readTerms } from './terms.js';

export interface LocalCompareOptions
  extends
    EntryOptions,
    Omit<LocalQuantizeOptions, 'output' | 'recipe' | 'size'>,
    Partial<Pick<EvaluateOptions, 'text' | 'context'>>,
    Pick<EvaluateClassesOptions, 'labels' | 'images'>,
    Partial<Pick<EvaluateChoicesOptions, 'choices' | 'limit'>> {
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

/** As `compare`, with its pool of workers. */
export async function compareWith(options: LocalCompareOptions, pool?: SolvePool): Promise<CompareResult> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    ...([
      'model',
      'recipes',
      'text',
      'column',
      'output',
      'context',
      'windows',
      'choices',
      'labels',
      'images',
      'limit',
      'keep',
    ] as const),
    ...(['bits', 'calibration', 'samples', 'seqLen', 'seed', 'onProgress', 'signal'] as const),
  ]);
  const output = checkString('output', options.output);
  if ((options.text ?? options.labels ?? options.images) === undefined)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected text (--text) to measure quality on, or for a classifier labels (--labels) or images (--images).',
    );
  const asked = await readEntries(options);
  checkEngineOptions(options);
  const source = await openFloatModel(options.model, options);
  return withEngine(options, async (engine) => {
    const entries = asked.map((entry) => fitEntry(entry, source, engine));
    const terms = await readTerms(options, source, asked.find((entry) => 'request' in entry)?.request);
    // A record's key holds all that it depends on, so any earlier comparison may be taken up.
    const staging = await Staging.open(output, 'file', source.checkpoint.folder, async () => ({
      command: 'compare',
    }));
    return withStaging(staging, async () => {
      const found = await Contest.run(options, { engine, source, terms, staging, pool }, entries);
      // The plotting library takes long to load, and nothing else needs it.
      const { reportOf } = await import('./report.js');
      const text = [options.text, options.labels, options.images].find((data) => typeof data === 'string');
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
