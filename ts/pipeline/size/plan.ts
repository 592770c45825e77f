// Spends a size budget. A layer's loss in any format is taken to be its measured loss in one, times the ratio of their noise.
import { LowbitError } from '../../common/errors.js';
import { mostOf, sumOf } from '../../common/numbers.js';
import type { OpenedModel } from '../../models/open.js';
import { allocate } from '../../quantizers/allocation.js';
import { type Layer, wholeGraph } from '../../runtime/graph.js';
import type { Checkpointed } from '../../runtime/tensors.js';
import type { ResolvedRecipe } from '../../recipes/presets.js';
import { applyChanges, layersWithOwnBits, settingsByLayer } from '../../recipes/resolve.js';
import type { LayerChanges, LayerSettings } from '../../recipes/schema.js';
import { layerBytes, otherBytes, savedBytes } from '../saved-bytes.js';
import { measureSensitivities, type SensitivityJob } from './sensitivity.js';
import { bytesAllowed, type SizeBudget } from './budget.js';
import { bestFormats, GaussianNoise, otherWidths, probeOf, PYRAMIDS, trellis } from './candidates.js';

interface Candidate {
  changes: LayerChanges;
  settings: LayerSettings;
  /** Of all the layers that share the choice. */
  bytes: number;
}

export interface SizeRequest {
  /** Without one, the decoder layers share out what the recipe gives them, and the tables stay as they are. */
  budget?: SizeBudget;
  source: OpenedModel;
  /** The source, rotated if the recipe says so. */
  model: Checkpointed;
  recipe: ResolvedRecipe;
  /** Whether the user chose the recipe, whose formats then stay. */
  keepsFormats: boolean;
  warn(message: string): void;
}

export class SizePlan {
  /** The most that the files will take. */
  readonly bytes: number;
  /** By layer of the source. */
  readonly probes: ReadonlyMap<string, LayerSettings>;
  /** Of the head alone, on which vector codes lose more than their noise says. */
  readonly #vectorProbes = new Map<string, LayerSettings>();
  /** Siblings in a mixture take one format: few tokens measure each, and other tools store them together. */
  readonly #candidates = new Map<Layer[], Candidate[]>();
  readonly #forLayers: number;

  /** Refuses a budget that nothing fits. */
  constructor(private readonly request: SizeRequest) {
    const { budget, source, model, recipe, keepsFormats } = request;
    const { graph } = wholeGraph(model.architecture);
    const inherited = settingsByLayer(recipe, graph);
    const fixed = layersWithOwnBits(recipe, new Set(inherited.keys()));
    for (const { name, role, precise } of graph.layers())
      if (precise || (!budget && role !== 'block')) fixed.add(name);
    const other = otherBytes(model);
    const parameters = graph.parameters();
    const groups = new Map<string, Layer[]>();
    for (const layer of graph.layers()) {
      const key = (!fixed.has(layer.name) && layer.siblings) || layer.name;
      (groups.get(key) ?? groups.set(key, []).get(key)!).push(layer);
    }
    const offer = (further: readonly LayerChanges[]): number => {
      for (const group of groups.values()) {
        const layer = group[0]!;
        const own = inherited.get(layer.name)!;
        const open = keepsFormats ? otherWidths(own, layer) : [...further, ...bestFormats(layer)];
        const candidates = (fixed.has(layer.name) ? [{}] : open).map((changes) => {
          const settings = applyChanges(own, changes);
          const bytesOf = (one: Layer): number =>
            layerBytes(model, one, applyChanges(inherited.get(one.name)!, changes));
          return { changes, settings, bytes: sumOf(group, bytesOf) };
        });
        this.#candidates.set(group, candidates);
      }
      return other + sumOf(this.#candidates.values(), (all) => Math.min(...all.map(({ bytes }) => bytes)));
    };
    const allowed = budget ? bytesAllowed(budget, parameters) : savedBytes(model, inherited);
    const withoutPyramids = offer([]);
    const least = allowed < withoutPyramids ? offer(PYRAMIDS) : withoutPyramids;
    const most = other + sumOf(this.#candidates.values(), (all) => mostOf(all, ({ bytes }) => bytes));
    this.bytes = Math.min(allowed, most);
    if (this.bytes < least) {
      const bits = (Math.ceil((800 * least) / parameters) / 100).toFixed(2);
      throw new LowbitError(
        'INVALID_ARGUMENT',
        `Expected size to be at least ${Math.ceil(least / 1000)}kB, or ${bits}bpw, for this model` +
          `${keepsFormats ? ' and recipe' : ''}, but it allows ${this.bytes} bytes.`,
      );
    }
    if (allowed < withoutPyramids)
      request.warn(
        `A size below ${Math.ceil(withoutPyramids / 1000)}kB needs pyramids, so this model will be larger in memory than on disk.`,
      );
    this.#forLayers = this.bytes - other;
    const ofSource = settingsByLayer(recipe, wholeGraph(source.architecture).graph);
    this.probes = new Map([...ofSource].map(([name, settings]) => [name, probeOf(settings)]));
    for (const { name, role, precise } of graph.layers())
      if (role === 'head' && !precise && !keepsFormats)
        this.#vectorProbes.set(name, applyChanges(this.probes.get(name)!, trellis(3)));
  }

  /** The recipe, with an override for each layer that had a choice. */
  async choose(job: Omit<SensitivityJob, 'model' | 'probes'>): Promise<ResolvedRecipe> {
    const { source, recipe } = this.request;
    const probes = [this.probes, this.#vectorProbes];
    const costs = await measureSensitivities({ ...job, model: source, probes });
    const noise = new GaussianNoise(job);
    const lossOf = async (group: readonly Layer[], settings: LayerSettings): Promise<number> => {
      const layer = group[0]!;
      const probe = Number(this.#vectorProbes.has(layer.name) && settings.weights.format !== 'dual-grained');
      const cost = sumOf(group, ({ name }) => costs[probe]!.get(name) ?? 0);
      const weight = cost && cost / (await noise.of(probes[probe]!.get(layer.name)!, layer));
      // A layer that the calibration text does not reach still takes the bytes that are left over.
      return Math.max(weight, 1e-9) * (await noise.of(settings, layer));
    };
    const items = [];
    for (const [group, candidates] of this.#candidates) {
      const choices = [];
      for (const { settings, bytes } of candidates)
        choices.push({ bytes, loss: await lossOf(group, settings) });
      items.push(choices);
    }
    const taken = await allocate(items, this.#forLayers);
    const chosen = [...this.#candidates].flatMap(([group, candidates], index) =>
      candidates.length > 1
        ? group.map(({ name }) => ({ layers: name, ...candidates[taken[index]!]!.changes }))
        : [],
    );
    return { ...recipe, overrides: [...recipe.overrides, ...chosen] };
  }
}
