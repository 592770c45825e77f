// The two ways in which a recipe is trained: its weights through their quantizers, or the scales of its frozen codes.
import { rm } from 'node:fs/promises';
import { mostOf, sumOf } from '../common/numbers.js';
import { PACKED_DEPTH } from '../common/native-constants.js';
import type { Manifest } from '../formats/manifest.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import type { CheckpointWriter } from '../io/checkpoint-writer.js';
import { exists } from '../io/files.js';
import type { Corpus } from '../io/text-source.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import type { Scope } from '../native/memory.js';
import { fitRequest, type LocalQuantizeOptions } from '../pipeline/quantize-options.js';
import { quantizeWith } from '../pipeline/quantize.js';
import { savedBytes } from '../pipeline/saved-bytes.js';
import { manifestOf, writeStage } from '../pipeline/stage-writer.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { type Stage, stagesOf } from '../runtime/stage.js';
import type { ModelFiles } from '../runtime/tensors.js';
import type { SolveContext } from '../solve/context.js';
import { expandedWeights, ScaleTrainee } from './scale-trainee.js';
import { checkScalesTrainable, treatmentOf } from './trainable-recipe.js';
import { Trainee, traineeBytes, traineeSource } from './trainee.js';
import type { Trainable } from './trainer.js';

export interface Student {
  stages: readonly Stage[];
  /** Of memory but for the activations and the teacher, of one saved state, and of all else on disk. */
  bytes: { memory: number; state: number; disk: number };
  load(scope: Scope): Promise<{ trainee: Trainable; save(writer: CheckpointWriter): Promise<void> }>;
  /** Once the trained model is whole. */
  tidy?(): Promise<void>;
}

function panelBytes(layers: readonly Layer[]): number {
  return 4 * PACKED_DEPTH * mostOf(layers, ({ outputs, inputs }) => outputs + inputs);
}

async function writeStages(
  target: { engine: Engine; writer: CheckpointWriter; model: ModelFiles },
  stages: readonly Stage[],
  packed: ReadonlyMap<string, PackedLayer>,
): Promise<Manifest['layers']> {
  const layers = {};
  for (const [index, stage] of stages.entries())
    Object.assign(layers, await writeStage(target, stage, index, packed));
  return layers;
}

export function weightStudent(context: SolveContext, model: OpenedModel, recipe: ResolvedRecipe): Student {
  const source = traineeSource(model, recipe);
  const stages = stagesOf(model.architecture);
  const trained = source.graph
    .layers()
    .filter((layer) => treatmentOf(layer, source.settings.get(layer.name)!) !== 'frozen');
  return {
    stages,
    bytes: {
      memory: traineeBytes(source) + panelBytes(trained),
      // Each trained weight and its two moments.
      state: sumOf(trained, ({ outputs, inputs }) => 12 * outputs * inputs),
      disk: savedBytes(model, source.settings),
    },
    async load(scope: Scope): ReturnType<Student['load']> {
      const trainee = await Trainee.load(context, scope, source);
      const save = async (writer: CheckpointWriter): Promise<void> => {
        const target = { engine: context.engine, writer, model: { checkpoint: trainee.checkpoint() } };
        const layers = await writeStages(target, stages, trainee.packed);
        await writer.finish({
          ...model.checkpoint.config,
          quantization_config: manifestOf(recipe, context.seed, { layers }),
        });
      };
      return { trainee, save };
    },
  };
}

/** The untrained model is quantized into `quantizing.output`, where a job that is taken up again finds it. */
export function scaleStudent(
  { engine, seed, warn }: SolveContext,
  source: OpenedModel,
  recipe: ResolvedRecipe,
  quantizing: LocalQuantizeOptions,
  calibration?: Corpus,
): Student {
  const { model, settings } = fitRequest({ wishes: quantizing, recipe, seed }, source, engine, () => {});
  const layers = wholeGraph(model.architecture).graph.layers();
  checkScalesTrainable(layers, settings);
  const stages = stagesOf(model.architecture);
  const [file, state] = [savedBytes(model, settings), sumOf(layers, ({ outputs }) => 12 * outputs)];
  const { output } = quantizing;
  return {
    stages,
    // The codes as they are stored, and as the kernels read them.
    bytes: {
      memory: 2 * (file + state) + 4 * expandedWeights(stages) + panelBytes(layers),
      state,
      disk: 2 * file,
    },
    async load(scope: Scope): ReturnType<Student['load']> {
      if (!(await exists(output))) (await quantizeWith(quantizing, { calibration })).warnings.forEach(warn);
      const untrained = await openModel(output);
      const trainee = await ScaleTrainee.load(engine, scope, untrained);
      const save = async (writer: CheckpointWriter): Promise<void> => {
        const { attention, kv_clips, rotation } = untrained.manifest!;
        const written = await writeStages({ engine, writer, model: untrained }, stages, trainee.packed);
        const manifest = manifestOf(recipe, seed, { layers: written, attention, kv_clips, rotation });
        await writer.finish({ ...source.checkpoint.config, quantization_config: manifest });
      };
      return { trainee, save };
    },
    tidy: () => rm(output, { recursive: true, force: true }),
  };
}
