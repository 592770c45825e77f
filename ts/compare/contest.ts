// Quantizes a model with one recipe after another. Each is measured and then removed, and its figures are kept.
import { rm } from 'node:fs/promises';
import { checkInteger, invalidArgument } from '../common/arguments.js';
import { linesOf } from '../eval/compare-embeddings.js';
import { evaluate, type EvaluateOptions, windowLength, windowsOf } from '../eval/evaluate.js';
import { digestOf } from '../io/journal.js';
import type { Staging } from '../io/staging.js';
import { measureModel } from '../models/inspect.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { Findings } from '../pipeline/findings.js';
import { quantizeWith } from '../pipeline/quantize.js';
import type { FittedRequest, QuantizeOptions } from '../pipeline/quantize-options.js';
import { loadText } from '../io/text-source.js';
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
    private readonly terms: { text: string; calibration?: string; context?: number; windows: number },
    private readonly sample: Int32Array,
  ) {}

  /** Refuses a text that cannot be used, before anything is quantized. */
  static async prepare(options: ContestOptions, engine: Engine, source: OpenedModel): Promise<Contest> {
    const { context, calibration, windows = source.sentences ? 512 : 32 } = options;
    if (source.sentences && context !== undefined)
      throw invalidArgument('context', 'absent for an encoder', context);
    const terms = {
      text: await loadText('text', options.text),
      calibration: calibration === undefined ? undefined : await loadText('calibration', calibration),
      context,
      windows: checkInteger('windows', windows, 1, 2 ** 31),
    };
    if (source.sentences) linesOf(terms.text, 1);
    const [sample] = await windowsOf(
      source,
      terms.text,
      Math.min(SAMPLE_TOKENS, windowLength([source], context)),
      1,
    );
    return new Contest(options, engine, source, terms, sample!);
  }

  async run(
    staging: Staging,
    requests: ReadonlyMap<string, FittedRequest>,
  ): Promise<Comparison & { warnings: string[] }> {
    const { options, engine, source, terms } = this;
    const shared = digestOf(
      JSON.stringify([VERSION, engine.description, await source.checkpoint.digest(options.signal), terms]),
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
      const given = calibration === undefined ? undefined : { text: calibration };
      const { output, warnings, ...size } = await quantizeWith(
        {
          ...job,
          ...wishes,
          model: reference,
          output: `${folder}/model`,
          calibration: given,
        },
        findings,
      );
      const quantizeSeconds = (performance.now() - start) / 1000;
      const {
        referencePerplexity,
        tokens,
        windows: _windows,
        warnings: _warnings,
        ...quality
      } = await evaluate({ ...job, model: output, reference, text: { text }, context, windows });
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
        warnings,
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
