// Results as people read them.
import type { CompareResult } from '../compare/compare.js';
import { summaryOf } from '../compare/comparison.js';
import type { BenchmarkReport } from '../eval/benchmark.js';
import type { ChoiceEvaluation } from '../eval/choices.js';
import type { ClassEvaluation } from '../eval/classes.js';
import type { Diagnosis } from '../eval/doctor.js';
import type { Evaluation } from '../eval/text.js';
import type { ExportResult } from '../export/export.js';
import { formatOf, type ModelReport, type ModelSize } from '../models/inspect.js';
import type { QuantizeResult } from '../pipeline/quantize.js';
import { megabytes, percent, printable } from '../common/display.js';
import type { FinetuneResult } from '../train/finetune.js';

/** The first `textColumns` are aligned left, and the rest right. */
export function table(rows: readonly (readonly string[])[], textColumns = 1): string {
  const widths = rows[0]!.map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]!.length), 0),
  );
  const pad = (cell: string, column: number): string =>
    column < textColumns ? cell.padEnd(widths[column]!) : cell.padStart(widths[column]!);
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

function sizeLine({ bytes, residentBytes, bitsPerWeight, blockBitsPerWeight }: ModelSize): string {
  const bits = `${bitsPerWeight.toFixed(2)} bits per weight (${blockBitsPerWeight.toFixed(2)} in the decoder layers)`;
  return `${megabytes(bytes)} on disk, ${megabytes(residentBytes)} in memory, ${bits}`;
}

export function showQuantization(result: QuantizeResult): string {
  return `Wrote ${printable(result.output)}: ${sizeLine(result)}`;
}

export function showComparison(result: CompareResult): string {
  const kept = result.rows.flatMap(({ recipe, folder }) => (folder && folder !== recipe ? folder : []));
  const written = [...kept, result.output].map((path) => `Wrote ${printable(path)}`);
  return `${table(summaryOf(result))}\n\n${written.join('\n')}`;
}

export function showTraining(result: FinetuneResult): string {
  const { losses, finalLoss } = result;
  return `${showQuantization(result)}\nThe loss went from ${losses[0]!.toFixed(3)} to ${finalLoss.toFixed(3)} in ${losses.length} steps.`;
}

export function showExport({ output, format, bytes }: ExportResult): string {
  return `Wrote ${printable(output)}: ${megabytes(bytes)} of ${format}`;
}

function showAccuracy(found: ChoiceEvaluation): string {
  const rows = [
    ['', 'by likelihood', 'per character'],
    ['accuracy', ...[found.accuracy, found.normalizedAccuracy].map(percent)],
    ['standard error', ...[found.standardError, found.normalizedStandardError].map(percent)],
  ];
  if (found.referenceAccuracy !== null) {
    rows.push([
      'reference accuracy',
      ...[found.referenceAccuracy, found.referenceNormalizedAccuracy!].map(percent),
    ]);
    rows.push(['changed answers', ...[found.changedAnswers!, found.changedNormalizedAnswers!].map(percent)]);
  }
  return table([...rows, ['questions', String(found.questions), '']]);
}

function showPerplexity({
  perplexity,
  cosineSimilarity,
  tokens,
  windows,
  klDivergence,
  top1Agreement,
  routingAgreement,
  referencePerplexity,
}: Evaluation): string {
  const rows: string[][] = [];
  if (perplexity !== null) rows.push(['perplexity', perplexity.toFixed(3)]);
  if (referencePerplexity !== null) rows.push(['reference perplexity', referencePerplexity.toFixed(3)]);
  if (klDivergence !== null)
    rows.push(['KL divergence', klDivergence.toFixed(5)], ['top-1 agreement', percent(top1Agreement!)]);
  if (routingAgreement !== undefined) rows.push(['routing agreement', percent(routingAgreement)]);
  if (cosineSimilarity !== null) rows.push(['cosine similarity', cosineSimilarity.toFixed(5)]);
  return table([...rows, ['tokens', String(tokens)], ['windows', String(windows)]]);
}

function showClasses({
  accuracy,
  standardError,
  referenceAccuracy,
  changedAnswers,
  klDivergence,
  items,
}: ClassEvaluation): string {
  const rows = [
    ['accuracy', percent(accuracy)],
    ['standard error', percent(standardError)],
  ];
  if (referenceAccuracy !== null)
    rows.push(
      ['reference accuracy', percent(referenceAccuracy)],
      ['changed answers', percent(changedAnswers!)],
      ['KL divergence', klDivergence!.toFixed(5)],
    );
  return table([...rows, ['items', String(items)]]);
}

export function showEvaluation(found: Evaluation | ChoiceEvaluation | ClassEvaluation): string {
  if ('predictions' in found) return showClasses(found);
  return 'accuracy' in found ? showAccuracy(found) : showPerplexity(found);
}

export function showModel(report: ModelReport): string {
  const rows = report.layers.map((layer) => [
    layer.name,
    formatOf(layer),
    [
      layer.smoothing && 'smoothing',
      layer.hadamard && 'hadamard',
      layer.activations ?? 'float',
      layer.activationGrid,
      layer.activationGroup && `groups of ${layer.activationGroup}`,
      layer.activationClip && `clip ${layer.activationClip.toFixed(2)}`,
    ]
      .filter(Boolean)
      .join(', '),
    layer.shape.join(' x '),
    String(layer.groupSize ?? ''),
    megabytes(layer.bytes),
    megabytes(layer.residentBytes),
    layer.bitsPerWeight.toFixed(2),
  ]);
  const layers = table(
    [['layer', 'format', 'input', 'shape', 'group', 'on disk', 'in memory', 'bits'], ...rows],
    3,
  );
  return `${layers}\n\n${report.architecture}, ${(report.parameters / 1e6).toFixed(1)} M parameters: ${sizeLine(report)}`;
}

export function showBenchmark({ device, threads, limits, rows, diagnosis }: BenchmarkReport): string {
  const cells = rows.map((row) => [
    row.format,
    row.isa,
    `${row.m} x ${row.n} x ${row.k}`,
    (row.seconds * 1e6).toFixed(0),
    ((2 * row.m * row.n * row.k) / row.seconds / 1e9).toFixed(0),
    percent(row.fractionOfBandwidth),
    percent(row.fractionOfPeak),
  ]);
  const giga = (rate: number): string => (rate / 1e9).toFixed(0);
  return [
    ...(device === 'cuda' ? [`${showDiagnosis(diagnosis)}\n`] : []),
    `Limits on ${device === 'cuda' ? 'the GPU' : `${threads} threads`}: reading ${giga(limits.readBytesPerSecond)} GB/s, ` +
      `INT8 ${giga(limits.int8OpsPerSecond)} GOPS, FP32 ${giga(limits.fp32OpsPerSecond)} GFLOPS\n`,
    table([['format', 'isa', 'm x n x k', 'µs', 'GOPS', 'of bandwidth', 'of peak'], ...cells], 2),
  ].join('\n');
}

export function showDiagnosis({
  version,
  node,
  platform,
  cpu,
  kernels,
  supportedKernels,
  threads,
  device,
  cuda,
}: Diagnosis): string {
  const check = cuda.selfCheck;
  const rows = [
    ['lowbit', `${version} on Node ${node}, ${platform}`],
    ['processor', cpu],
    ['kernels', `${kernels} (supported: ${supportedKernels.join(', ')})`],
    ['threads', String(threads)],
    [
      'CUDA',
      cuda.available
        ? `${cuda.name}, ${cuda.architecture}, ${megabytes(cuda.memoryBytes!)}, a driver for CUDA ${cuda.driver}`
        : `not available. ${cuda.reason}`,
    ],
    ...(check
      ? [
          [
            'self-check',
            `${check.passed.length} families of kernels passed and ${check.failed.length} failed, in ${check.seconds.toFixed(1)} s`,
          ],
        ]
      : []),
    ['device', device],
  ];
  return table(rows, 2);
}
