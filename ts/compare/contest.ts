// Makes and measures one entry after another. The figures of each are saved, so that a stopped run can skip it.
import { rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { JobOptions } from '../common/progress.js';
import { VERSION } from '../common/version.js';
import { type Answer, markAnswers, standardErrorOf, takeExam } from '../eval/choices.js';
import { takeQuiz } from '../eval/classes.js';
import { linesOf } from '../eval/lines.js';
import { evaluateOn, shortfall } from '../eval/text.js';
import { exists } from '../io/files.js';
import { digestOf } from '../io/journal.js';
import { CONFIG_FILE } from '../io/layout.js';
import { Staging } from '../io/staging.js';
import { measureModel } from '../models/inspect.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { Engine, EngineOptions } from '../native/engine.js';
import { Findings } from '../pipeline/findings.js';
import { quantizeWith } from '../pipeline/quantize.js';
import type { Checkpointed } from '../runtime/tensors.js';
import type { SolvePool } from '../solve/pool.js';
import { compareLayers } from './compare-layers.js';
import { type ComparedModel, type ComparedRecipe, type Comparison, FLOAT_NAME } from './comparison.js';
import type { Entry, FinishedEntry, RecipeEntry } from './entries.js';
import { measuringBytes } from './memory.js';
import { measureSpeed } from './speed.js';
import type { Terms } from './terms.js';

type Job = EngineOptions & JobOptions;

interface Made {
  quantizeSeconds: number;
  warnings: string[];
}

interface Measured {
  row: Omit<ComparedRecipe, 'recipe'>;
  referencePerplexity: number | null;
  referenceAccuracy?: number;
  tokens: number;
  warnings: string[];
}

type Quality = Omit<Measured, 'row'> & {
  figures: Pick<ComparedModel, 'perplexity' | 'klDivergence' | 'top1Agreement' | 'cosineSimilarity'> &
    Partial<ComparedModel>;
};

/** For an encoder's speed. */
const SAMPLE_LINES = 64;
const SAMPLE_IMAGES = 8;

const NO_TEXT_FIGURES = { perplexity: null, klDivergence: null, top1Agreement: null, cosineSimilarity: null };

function keyOf(...parts: unknown[]): string {
  return digestOf(JSON.stringify(parts));
}

export class Contest {
  #floatAnswers: Answer[] | undefined;

  private constructor(
    private readonly options: Job & { windows?: number },
    private readonly engine: Engine,
    private readonly source: OpenedModel,
    private readonly terms: Terms,
    private readonly staging: Staging,
    /** Of all that the entries share. */
    private readonly key: string,
    private readonly pool: SolvePool | undefined,
  ) {}

  static async run(
    options: Job & { windows?: number },
    {
      engine,
      source,
      terms,
      staging,
      pool,
    }: { engine: Engine; source: OpenedModel; terms: Terms; staging: Staging; pool?: SolvePool },
    entries: readonly Entry[],
  ): Promise<Comparison & { warnings: string[] }> {
    const key = keyOf(VERSION, engine.description, await source.checkpoint.digest(options.signal));
    return new Contest(options, engine, source, terms, staging, key, pool).#run(entries);
  }

  async #run(entries: readonly Entry[]): Promise<Comparison & { warnings: string[] }> {
    const { source, terms, staging } = this;
    const needs = entries.map((entry) => measuringBytes(entry, source, terms.window));
    for (const entry of entries) {
      if ('request' in entry && entry.kept && !(await this.#keptEarlier(entry)))
        await Staging.requireFree(entry.kept);
    }
    if (terms.exam) {
      const take = async (): Promise<Answer[]> =>
        (await takeExam(terms.exam!, this.#jobFor(FLOAT_NAME))).answers;
      this.#floatAnswers = await staging.journal.once(keyOf(this.key, terms.digest), take);
    }
    const found: Measured[] = [];
    for (const [index, entry] of entries.entries()) {
      const job = this.#jobFor(entry.name, needs[index]);
      found.push(
        await ('finished' in entry ? this.#measureFinished(entry, job) : this.#makeAndMeasure(entry, job)),
      );
    }
    return {
      reference: await this.#measureFloats(found[0]!),
      rows: found.map(({ row }, index) => ({ recipe: entries[index]!.name, ...row })),
      tokens: found[0]!.tokens,
      ...(terms.exam && { questions: terms.exam.questions.length }),
      ...(terms.quiz && { items: terms.quiz.inputs.length }),
      warnings: [
        ...new Set([
          ...found.flatMap(({ warnings }) => warnings),
          ...((terms.exam ?? terms.quiz)?.warnings ?? []),
        ]),
      ],
    };
  }

  /** Its progress names the entry, and its estimate of memory is no less than `leastMemory`. */
  #jobFor(entry: string, leastMemory = 0): Job {
    const { threads, device, onProgress, signal } = this.options;
    return {
      threads,
      device,
      signal,
      onProgress: (progress) => {
        const { memoryBytes } = progress;
        onProgress?.({
          ...progress,
          entry,
          ...(memoryBytes !== undefined && { memoryBytes: Math.max(memoryBytes, leastMemory) }),
        });
      },
    };
  }

  async #measureFinished({ finished, floats, name }: FinishedEntry, job: Job): Promise<Measured> {
    const key = keyOf(this.key, this.terms.digest, await finished.checkpoint.digest(job.signal));
    const measured = await this.staging.journal.once(key, () => {
      job.onProgress!({ stage: 'prepare', done: 0, total: 1, memoryBytes: 0, diskBytes: 0 });
      return this.#measure(name, floats, { quantizeSeconds: 0, warnings: finished.warnings }, job);
    });
    return { ...measured, row: { ...measured.row, folder: name } };
  }

  #modelKey({ request: { recipe, budget, seed, size }, kept }: RecipeEntry): string {
    return keyOf(this.key, this.terms.calibrationDigest, recipe, budget, seed, size, kept && resolve(kept));
  }

  /** By a run that was stopped. */
  async #keptEarlier(entry: RecipeEntry): Promise<Made | undefined> {
    const isThere = entry.kept !== undefined && (await exists(join(entry.kept, CONFIG_FILE)));
    return isThere ? this.staging.journal.saved<Made>(this.#modelKey(entry)) : undefined;
  }

  async #makeAndMeasure(entry: RecipeEntry, job: Job): Promise<Measured> {
    const { journal } = this.staging;
    const { kept, request } = entry;
    const key = keyOf(this.#modelKey(entry), this.terms.digest);
    if (kept) {
      const made = (await this.#keptEarlier(entry)) ?? (await this.#make(entry, kept, job));
      await journal.save(this.#modelKey(entry), made);
      const measured = await journal.once(key, () => this.#measure(kept, request.model, made, job));
      return { ...measured, row: { ...measured.row, folder: kept } };
    }
    return journal.once(key, async () => {
      const scratch = this.staging.pathOf('entry');
      const folder = join(scratch, 'model');
      await rm(scratch, { recursive: true, force: true });
      try {
        return await this.#measure(folder, request.model, await this.#make(entry, folder, job), job);
      } finally {
        await rm(scratch, { recursive: true, force: true });
      }
    });
  }

  async #make({ request: { wishes, seed, size } }: RecipeEntry, output: string, job: Job): Promise<Made> {
    const { calibration, calibrationImages } = this.terms;
    // All sizes have the default recipe, and so the same probes.
    const findings = new Findings(this.staging.journal, keyOf(this.key, calibration?.digest, seed, size));
    const start = performance.now();
    const model = this.source.checkpoint.source;
    const { warnings } = await quantizeWith(
      { ...job, ...wishes, model, output, calibration: calibrationImages },
      { findings, calibration, pool: this.pool },
    );
    return { quantizeSeconds: (performance.now() - start) / 1000, warnings };
  }

  async #measure(folder: string, floats: Checkpointed, made: Made, job: Job): Promise<Measured> {
    const { sample, exam, quiz } = this.terms;
    const { figures, warnings, ...rest } = await (quiz
      ? this.#onQuiz(folder, job)
      : this.#onText(folder, job));
    const model = await openModel(folder);
    const task = exam && this.#accuracyOf((await takeExam({ ...exam, model }, job)).answers);
    const speed = await this.#speedOf(folder, job);
    const layers = await compareLayers(
      { engine: this.engine, model: floats, signal: job.signal },
      model,
      sample,
    );
    return {
      row: {
        ...measureModel(model),
        ...figures,
        ...task,
        ...speed,
        quantizeSeconds: made.quantizeSeconds,
        layers,
      },
      ...rest,
      warnings: [...made.warnings, ...warnings],
    };
  }

  async #onText(model: string, job: Job): Promise<Quality> {
    const { text, context, windows } = this.terms;
    const reference = this.source.checkpoint.source;
    const {
      referencePerplexity,
      tokens,
      windows: scored,
      warnings: _warnings,
      ...figures
    } = await evaluateOn(text!, { ...job, model, reference, context, windows });
    return { figures, referencePerplexity, tokens, warnings: shortfall(scored, this.options.windows) };
  }

  async #onQuiz(model: string, job: Job): Promise<Quality> {
    const found = await takeQuiz(this.terms.quiz!, [model, this.source.checkpoint.source], job);
    const { accuracy, standardError, klDivergence } = found;
    const [changedAnswers, referenceAccuracy] = [found.changedAnswers!, found.referenceAccuracy!];
    return {
      figures: { ...NO_TEXT_FIGURES, klDivergence, accuracy, standardError, changedAnswers },
      referencePerplexity: null,
      referenceAccuracy,
      tokens: 0,
      warnings: [],
    };
  }

  #accuracyOf(answers: readonly Answer[]): Partial<ComparedModel> {
    const { accuracy, normalizedAccuracy, standardError, normalizedStandardError, changedAnswers } =
      markAnswers(answers, this.#floatAnswers);
    return {
      accuracy,
      normalizedAccuracy,
      standardError,
      normalizedStandardError,
      changedAnswers: changedAnswers!,
    };
  }

  #speedOf(folder: string, job: Job): ReturnType<typeof measureSpeed> {
    const { text, quiz, sample } = this.terms;
    const { kind, pictures } = this.source.architecture;
    if (kind === 'decoder') return measureSpeed(folder, sample, job);
    return measureSpeed(
      folder,
      quiz?.inputs.slice(0, pictures ? SAMPLE_IMAGES : SAMPLE_LINES) ?? linesOf(text!, SAMPLE_LINES),
      job,
    );
  }

  #floatFigures({
    referencePerplexity: perplexity,
    referenceAccuracy: accuracy,
  }: Measured): Quality['figures'] {
    if (accuracy !== undefined) {
      const standardError = standardErrorOf(accuracy, this.terms.quiz!.inputs.length);
      return { ...NO_TEXT_FIGURES, klDivergence: 0, accuracy, standardError, changedAnswers: 0 };
    }
    return this.source.architecture.kind === 'encoder'
      ? { ...NO_TEXT_FIGURES, cosineSimilarity: 1 }
      : { perplexity, klDivergence: 0, top1Agreement: 1, cosineSimilarity: null };
  }

  async #measureFloats(first: Measured): Promise<ComparedModel> {
    return {
      ...measureModel(this.source),
      ...this.#floatFigures(first),
      ...(this.#floatAnswers && this.#accuracyOf(this.#floatAnswers)),
      ...(await this.#speedOf(this.source.checkpoint.source, this.#jobFor(FLOAT_NAME))),
    };
  }
}
