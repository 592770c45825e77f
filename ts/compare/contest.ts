// Quantizes a model with one recipe after another. Each is measured and then removed, and its figures are kept.
import { rm } from 'node:fs/promises';
import { invalidArgument } from '../common/arguments.js';
import { linesOf } from '../eval/compare-embeddings.js';
import {
  evaluateOn,
  type EvaluateOptions,
  loadEvaluationText,
  shortfall,
  windowLength,
  windowsOf,
} from '../eval/evaluate.js';
import { digestOf } from '../io/journal.js';
import type { Staging } from '../io/staging.js';
import { measureModel } from '../models/inspect.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { Findings } from '../pipeline/findings.js';
import { quantizeWith } from '../pipeline/quantize.js';
import {
  type FittedRequest,
  loadCalibration,
  type QuantizeOptions,
  type Request,
} from '../pipeline/quantize-options.js';
import { type Corpus, textColumn } from '../io/text-source.js';
import { checkTemplate } from '../models/corpus-tokens.js';
import { VERSION } from '../common/version.js';
import { compareLayers } from './compare-layers.js';
import type { ComparedModel, ComparedRecipe, Comparison } from './comparison.js';
import { measureSpeed } from './speed.js';

type ContestOptions = Omit<EvaluateOptions, 'reference' | 'kvCache'> & Pick<QuantizeOptions, 'calibration'>;

interface Measured {
  row: Omit<ComparedRecipe, 'recipe'>;
  referencePerplexity: number | null;
  tokens: number;
  warnings: string[];
}

/** Of the text, for the speeds and the layers' errors. */
const SAMPLE_TOKENS = 512;
const SAMPLE_LINES = 64;

export class Contest {
  private constructor(
    private readonly options: ContestOptions,
    private readonly engine: Engine,
    private readonly source: OpenedModel,
    /** The same for every model. */
    private readonly terms: { text: Corpus; calibration?: Corpus; context?: number; windows: number },
    private readonly sample: Int32Array,
  ) {}

  /** Refuses a text that cannot be used, before anything is quantized. All requests sample their data as `request` does. */
  static async prepare(
    options: ContestOptions,
    engine: Engine,
    source: OpenedModel,
    request: Request,
  ): Promise<Contest> {
    const { context, calibration, signal, windows = source.sentences ? 512 : 32 } = options;
    if (source.sentences && context !== undefined)
      throw invalidArgument('context', 'absent for an encoder', context);
    const column = textColumn(options.column, { shared: calibration !== undefined });
    // Each is read once, as it may be a pipe.
    const terms = {
      text: await loadEvaluationText({ ...options, windows }, { column, signal }),
      calibration:
        calibration === undefined
          ? undefined
          : await loadCalibration(calibration, request, { column, signal }),
      context,
      windows,
    };
    if (column.shared && column.explicit && !column.applied)
      throw column.cannotApply('neither the text nor the calibration data has it');
    if (source.sentences) linesOf(terms.text, 1);
    await checkTemplate(source, terms.text, signal);
    if (terms.calibration) await checkTemplate(source, terms.calibration, signal);
    const length = Math.min(SAMPLE_TOKENS, windowLength([source], context));
    const [sample] = await windowsOf(source, terms.text, length, 1, signal);
    return new Contest(options, engine, source, terms, sample!);
  }

  async run(
    staging: Staging,
    requests: ReadonlyMap<string, FittedRequest>,
  ): Promise<Comparison & { warnings: string[] }> {
    const { options, engine, source, terms } = this;
    const digests = { ...terms, text: terms.text.digest, calibration: terms.calibration?.digest };
    const shared = digestOf(
      JSON.stringify([VERSION, engine.description, await source.checkpoint.digest(options.signal), digests]),
    );
    const found: Measured[] = [];
    for (const request of requests.values()) {
      const { recipe, budget, seed, size } = request;
      const key = digestOf(JSON.stringify([shared, recipe, budget, seed, size]));
      // All sizes have the default recipe, and so the same probes.
      const findings = new Findings(staging.journal, digestOf(JSON.stringify([shared, seed, size])));
      found.push(
        await staging.journal.once(key, () =>
          this.#measure(request, findings, staging.pathOf(`model-${found.length}`)),
        ),
      );
    }
    const names = [...requests.keys()];
    return {
      reference: await this.#measureFloats(found[0]!.referencePerplexity),
      rows: found.map(({ row }, index) => ({ recipe: names[index]!, ...row })),
      tokens: found[0]!.tokens,
      warnings: [...new Set(found.flatMap(({ warnings }) => warnings))],
    };
  }

  #speedOf(folder: string): ReturnType<typeof measureSpeed> {
    const input = this.source.sentences ? linesOf(this.terms.text, SAMPLE_LINES) : this.sample;
    return measureSpeed(folder, input, this.options);
  }

  async #measure({ wishes, model }: FittedRequest, findings: Findings, folder: string): Promise<Measured> {
    const { threads, device, onProgress, signal } = this.options;
    const { text, calibration, context, windows } = this.terms;
    const reference = this.source.checkpoint.source;
    const job = { threads, device, onProgress, signal };
    await rm(folder, { recursive: true, force: true });
    try {
      const start = performance.now();
      const { output, warnings, ...size } = await quantizeWith(
        {
          ...job,
          ...wishes,
          model: reference,
          output: `${folder}/model`,
        },
        findings,
        calibration,
      );
      const quantizeSeconds = (performance.now() - start) / 1000;
      const {
        referencePerplexity,
        tokens,
        windows: scored,
        warnings: _warnings,
        ...quality
      } = await evaluateOn(text, { ...job, model: output, reference, context, windows });
      const speed = await this.#speedOf(output);
      const layers = await compareLayers(
        { engine: this.engine, model, signal },
        await openModel(output),
        this.sample,
      );
      return {
        row: { ...size, ...quality, ...speed, quantizeSeconds, layers },
        referencePerplexity,
        tokens,
        warnings: [...warnings, ...shortfall(scored, this.options.windows)],
      };
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }

  async #measureFloats(perplexity: number | null): Promise<ComparedModel> {
    const itself = this.source.sentences
      ? { klDivergence: null, top1Agreement: null, cosineSimilarity: 1 }
      : { klDivergence: 0, top1Agreement: 1, cosineSimilarity: null };
    return {
      ...measureModel(this.source),
      perplexity,
      ...itself,
      ...(await this.#speedOf(this.source.checkpoint.source)),
    };
  }
}
