// What a layer's settings need to know of its input.
import { judgesGroupsByOutput } from '../formats/settings.js';
import { formatNamed } from '../formats/table.js';
import type { Graph } from '../runtime/graph.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings } from './schema.js';

export function readsHessian(settings: LayerSettings): boolean {
  return (formatNamed(settings.weights.format)?.readsHessian ?? judgesGroupsByOutput)(settings);
}

export function searchesWeights({ scales, weights }: LayerSettings): boolean {
  return (
    (scales.rule === 'output-error' && weights.groupSize === 'row') ||
    (weights.minifloat === 'search' && formatNamed(weights.format)?.minifloats !== undefined)
  );
}

/** Whether a static scale is fitted to all the transformed inputs, which no summary of the plain ones gives. */
export function needsDistribution({ activations: { scale, rule }, transforms }: LayerSettings): boolean {
  return scale === 'static' && rule !== 'output-error' && (rule !== 'min-max' || transforms.hadamard);
}

export function searchesActivations({ activations: { format, rule, minifloat } }: LayerSettings): boolean {
  return (
    format !== 'float' && (rule === 'output-error' || (format === 'minifloat' && minifloat === 'search'))
  );
}

export function usesFisher({ scales }: LayerSettings): boolean {
  return scales.metric === 'fisher';
}

export function isTwoSided({ rounding }: LayerSettings): boolean {
  return rounding.twoSided === true;
}

export interface Needs {
  hessian: boolean;
  sample: boolean;
}

/** Of the layers that read one input. */
export function needsOf(layers: readonly LayerSettings[]): Needs {
  return {
    hessian: layers.some((layer) => layer.rounding.method === 'error-feedback' || readsHessian(layer)),
    sample: layers.some(
      (layer) =>
        searchesWeights(layer) ||
        searchesActivations(layer) ||
        (layer.transforms.smoothing === 'migration' && layer.transforms.alpha === 'search') ||
        layer.afterwards.correction !== 'none',
    ),
  };
}

export function needsCalibration(settings: LayerSettings): boolean {
  const { hessian, sample } = needsOf([settings]);
  return (
    hessian || sample || settings.transforms.smoothing !== 'none' || settings.activations.scale === 'static'
  );
}

/** Whether calibration text is run through a model, or a part of it. */
export function needsHiddenStates(
  { attention }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  graph: Graph,
): boolean {
  return graph.nodes.some((node) =>
    node.kind === 'linear'
      ? needsCalibration(settings.get(node.layer.name)!)
      : node.kind === 'attention' && attention.format !== 'float',
  );
}
