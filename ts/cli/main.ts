#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { LowbitError, messageOf } from '../common/errors.js';
import { benchmark, type BenchmarkOptions } from '../eval/benchmark.js';
import { doctor } from '../eval/doctor.js';
import { evaluate } from '../eval/evaluate.js';
import type { EvaluateOptions } from '../eval/text.js';
import { EXPORT_FORMATS, exportModel, type ExportOptions } from '../export/export.js';
import { inspect } from '../models/inspect.js';
import { chooseDevice, chooseThreads } from '../native/engine.js';
import { PRESETS } from '../recipes/presets.js';
import { finetune } from '../train/finetune.js';
import { type FinetuneOptions, LOSSES } from '../train/finetune-options.js';
import { VERSION } from '../common/version.js';
import { compare, type CompareOptions, quantize, type QuantizeOptions } from '../workers/jobs.js';
import { runWorker, type WorkerOptions } from '../workers/worker.js';
import {
  commaList,
  finishCommand,
  Interrupted,
  type Invocation,
  KV_CACHE,
  MODEL_SOURCES,
  numeric,
} from './command.js';
import { addGeneratingCommands } from './generating-commands.js';
import {
  showBenchmark,
  showComparison,
  showDiagnosis,
  showEvaluation,
  showExport,
  showModel,
  showQuantization,
  showTraining,
} from './reports.js';
import { runEmbed, runRerank } from './texts.js';

const program = new Command('lowbit')
  .description('Quantize transformer models and run them.')
  .version(VERSION)
  .exitOverride();

const DATA = 'a file or folder of plain text, JSON Lines, CSV, TSV or Parquet, with texts or chats';
const COLUMN = [
  '--column <name>',
  'the column or key that holds the text (default: text, or messages)',
] as const;

const CHOICES = [
  '--choices <path>',
  'multiple-choice questions: rows of context, choices and label',
] as const;
const LABELS = ['--labels <path>', 'for a text classifier: rows of text and label'] as const;
const IMAGES = [
  '--images <folder>',
  'for an image classifier: a folder for each class, or files named by class index',
] as const;
const LIMIT = ['--limit <n>', 'use only so many questions, texts or images', numeric] as const;

function modelCommand(name: string, description: string): Command {
  return program.command(name).description(description).argument('<model>', MODEL_SOURCES);
}

function withTexts(command: Command): Command {
  return command
    .requiredOption(
      '--text <path>',
      'a text for each line that is not blank, or for each row of JSON Lines, CSV, TSV or Parquet',
    )
    .option('--column <name>', 'the column or key that holds the text (default: text)')
    .option('--prompt-name <name>', "one of the model's prompts, such as query")
    .option('--prompt <text>', 'to put before each input, in place of such a prompt');
}

const QUEUE = ['--queue <url>', 'a Redis for the workers: redis://HOST, or rediss:// for TLS'] as const;
const STORE = ['--store <place>', 'a folder that all machines share, or s3://BUCKET/PREFIX'] as const;

function withCalibration(command: Command): Command {
  return command
    .option(...QUEUE)
    .option(...STORE)
    .option(
      '--bits <n>',
      'the bits of a code in the decoder layers: 2 to 6, or 8; for pvq, any number from 1 to 8',
      numeric,
    )
    .option('--calibration <path>', `${DATA}, or a folder of images (default: the model writes its own)`)
    .option(...COLUMN)
    .option('--samples <n>', 'calibration windows or images (default: 64; encoders 1024)', numeric)
    .option('--seq-len <n>', 'tokens in a window (default: 512; encoders 64)', numeric)
    .option('--seed <n>', 'for Hadamard signs and calibration (default: 0)', numeric);
}

finishCommand(
  withCalibration(
    modelCommand(
      'quantize',
      'quantize a checkpoint into a new folder; the same command resumes a stopped job',
    )
      .requiredOption('-o, --output <folder>', 'a folder that is empty or does not exist')
      .option(
        '--size <amount>',
        'a budget for the whole model, such as 60MB or 3.5bpw; lowbit chooses the rest',
      )
      .option('--recipe <preset|file>', `${[...PRESETS.keys()].join(', ')}, or a JSON file`),
  ),
  ({ model, flags, engine, job }: Invocation<QuantizeOptions>) =>
    quantize({ ...flags, model, ...engine, ...job }),
  showQuantization,
);

finishCommand(
  withCalibration(
    modelCommand('compare', 'quantize with several recipes, and report their quality, size and speed')
      .requiredOption(
        '--recipes <list>',
        'presets, JSON files, sizes or finished models (folders or GGUF files), separated by commas',
        commaList,
      )
      .option('--text <path>', `to measure quality on: ${DATA}`)
      .requiredOption('-o, --output <file>', 'a new HTML file')
      .option('--context <n>', 'tokens in a window of the text (default: 1024)', numeric)
      .option('--windows <n>', 'how many of them to use (default: 32; encoders 512 lines)', numeric)
      .option(...CHOICES)
      .option(...LABELS)
      .option(...IMAGES)
      .option(...LIMIT)
      .option('--keep <folder>', 'keep the quantized models, each in a new folder inside this one'),
  ),
  ({ model, flags, engine, job }: Invocation<CompareOptions>) =>
    compare({ ...flags, model, ...engine, ...job }),
  showComparison,
);

finishCommand(
  modelCommand(
    'finetune',
    'train the weights or the scales of a quantized model; the same command resumes a stopped job',
  )
    .requiredOption('-o, --output <folder>', 'a folder that is empty or does not exist')
    .option('--text <path>', DATA)
    .option('--images <folder>', 'for an image classifier, in place of text')
    .option(...COLUMN)
    .option(
      '--recipe <preset|file>',
      'statqat, the default, trains weights; a rotated one such as default trains scales',
    )
    .option('--bits <n>', 'the bits of a code in the decoder layers', numeric)
    .option('--loss <name>', `${LOSSES.join(' or ')} (default: next-token; for scales, distillation)`)
    .option('--steps <n>', 'updates of the weights (default: 200)', numeric)
    .option('--seq-len <n>', 'tokens in a window (default: 512)', numeric)
    .option('--batch-size <n>', 'windows in a pass (default: 2; images 8)', numeric)
    .option('--accumulation <n>', 'passes in a step (default: 1)', numeric)
    .option(
      '--learning-rate <x>',
      'the highest rate of the cosine schedule (default: 1e-4; on images, 1e-5; for scales, 1e-3)',
      numeric,
    )
    .option('--warmup-steps <n>', '(default: a twentieth of the steps)', numeric)
    .option('--weight-decay <x>', '(default: 0.01)', numeric)
    .option('--max-gradient-norm <x>', '(default: 1)', numeric)
    .option('--save-every <n>', 'steps between saves of the state (default: 100)', numeric)
    .option('--state-file <file>', '(default: the output with .lowbit-state added)')
    .option('--max-memory-bytes <n>', '(default: three quarters of the memory)', numeric)
    .option('--seed <n>', 'for the order of the windows (default: 0)', numeric),
  ({ model, flags, engine, job }: Invocation<FinetuneOptions>) =>
    finetune({ ...flags, model, ...engine, ...job }),
  showTraining,
);

finishCommand(
  modelCommand('export', 'write a model in the format of another tool')
    .requiredOption(
      '-o, --output <path>',
      'a new file for gguf, and otherwise a folder that is empty or does not exist',
    )
    .requiredOption('--format <name>', EXPORT_FORMATS.join(', ')),
  ({ model, flags, engine, job }: Invocation<ExportOptions>) =>
    exportModel({ ...flags, model, ...engine, ...job }),
  showExport,
);

finishCommand(
  modelCommand('eval', 'measure perplexity or accuracy, and the distance from a reference model')
    .option('--text <path>', DATA)
    .option(...CHOICES)
    .option(...LABELS)
    .option(...IMAGES)
    .option(...LIMIT)
    .option(...COLUMN)
    .option('--reference <model>', 'the model to compare with')
    .option(
      '--context <n>',
      "tokens in a window (default: 1024; with --choices, the model's context)",
      numeric,
    )
    .option('--windows <n>', 'use only the first so many windows', numeric)
    .option(...KV_CACHE),
  ({ model, flags, engine, job }: Invocation<EvaluateOptions>) =>
    evaluate({ ...flags, model, ...engine, ...job }),
  showEvaluation,
);

addGeneratingCommands(program);

finishCommand(
  withTexts(modelCommand('embed', "print an embedder's vector for each text, one to a line")),
  runEmbed,
  ({ embeddings }) => embeddings.map((vector) => JSON.stringify(vector)).join('\n'),
);

finishCommand(
  withTexts(
    modelCommand('rerank', "print a reranker's score for each text, in their order").requiredOption(
      '--query <text>',
      'what the texts are scored against',
    ),
  ),
  runRerank,
  ({ scores }) => scores.join('\n'),
);

finishCommand(
  modelCommand('inspect', 'show the sizes and formats of a model'),
  async ({ model, engine, job }) => {
    chooseThreads(engine);
    if (engine.device === 'cuda') chooseDevice(engine);
    return inspect(model, job);
  },
  showModel,
);

finishCommand(
  program
    .command('bench')
    .description("time the kernels against this machine's limits")
    .option('--formats <names>', 'separated by commas (default: all)', commaList)
    .option('--rounds <n>', 'samples of each figure (default: 9)', numeric),
  ({ flags, engine, job }: Invocation<BenchmarkOptions>) => benchmark({ ...flags, ...engine, ...job }),
  showBenchmark,
);

finishCommand(
  program
    .command('worker')
    .description('solve layers for the jobs that use a queue, until it is stopped')
    .requiredOption(...QUEUE)
    .requiredOption(...STORE),
  async ({ flags, engine, job }: Invocation<WorkerOptions>) => {
    await runWorker({ ...flags, ...engine, signal: job.signal, onNotice: (notice) => console.error(notice) });
    return undefined;
  },
  () => '',
);

finishCommand(
  program.command('doctor').description('show what lowbit runs on here'),
  ({ engine }) => doctor(engine),
  showDiagnosis,
);

// A reader such as `head` may close the pipe before the output ends.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') console.error(`lowbit: ${error.message}`);
  process.exit(error.code === 'EPIPE' ? 0 : 1);
});

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof CommanderError)) {
    console.error(`lowbit: ${messageOf(error)}${error instanceof LowbitError ? ` (${error.code})` : ''}`);
  }
  process.exitCode = error instanceof CommanderError || error instanceof Interrupted ? error.exitCode : 1;
}
