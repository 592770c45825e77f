import { withScope } from '../native/memory.js';
import { sumOf } from '../common/numbers.js';
import { wholeGraph } from '../runtime/graph.js';
import { needsFloatStates, tokensToCorrect } from '../calibration/drift.js';
import { withSearchedClips } from './gradual-search.js';
import { HiddenStates } from '../calibration/hidden-states.js';
import { KeptInputs, roomToKeep } from '../calibration/kept-inputs.js';
import { needsHiddenStates } from '../recipes/needs.js';
import type { Encodings } from './stage-writer.js';
import { quantizeStages, type StageJob } from './stages.js';

/** Writes every stage, and returns what the manifest must say of them. */
export async function writeModel(
  given: Omit<StageJob, 'windows'>,
  readWindows: () => Promise<Int32Array[]>,
): Promise<Encodings> {
  const { engine, model, recipe, settings, signal } = given;
  const calibrates = needsHiddenStates(recipe, settings, wholeGraph(model.architecture).graph);
  const searches = recipe.clipSearch.method !== 'none';
  const job = { ...given, windows: calibrates || searches ? await readWindows() : [] };
  return withScope(async (packedScope) => {
    const kept = searches ? { scope: packedScope, layers: new Map() } : undefined;
    const solved = await withScope((scope) => {
      const statesIf = (needed: boolean): HiddenStates | undefined =>
        needed ? new HiddenStates(engine, scope, job.windows, model.architecture.width, signal) : undefined;
      const tokens = sumOf(job.windows, ({ length }) => length);
      const enough = tokensToCorrect(recipe, settings, model.architecture);
      const [unit, units] = model.architecture.pictures
        ? [model.architecture.context, 'images']
        : [1, 'tokens'];
      if (tokens < enough)
        job.warn(
          `Correcting every layer toward the float model takes ${Math.ceil(enough / unit)} calibration ${units}. With ${tokens / unit}, the widest go without.`,
        );
      const floatStates = statesIf(needsFloatStates(recipe, settings, model.architecture, tokens));
      const room = roomToKeep(recipe, model.architecture, tokens);
      const keptInputs = calibrates && room.rows > 0 ? new KeptInputs(engine, scope, room) : undefined;
      return quantizeStages({ ...job, states: statesIf(calibrates), floatStates, keptInputs, kept });
    });
    return kept ? withSearchedClips({ ...job, kept }, solved) : solved;
  });
}
