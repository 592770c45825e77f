import { existsSync } from 'node:fs';
import { minifloatBits } from '../codecs/scalar-grid.js';
import { checkNumber, describe, invalidArgument } from '../common/arguments.js';
import { LowbitError, suggestion } from '../common/errors.js';
import { MOST_TRELLIS_BITS } from '../common/native-constants.js';
import { parseWith } from '../common/schema.js';
import { cacheFormatOf } from '../formats/cache.js';
import { CODE_BITS, isCodeWidth } from '../formats/shape.js';
import { type FormatName, formatNamed, FORMATS } from '../formats/table.js';
import { readJson } from '../io/json.js';
import type { Graph, Layer } from '../runtime/graph.js';
import { findConflict, modelConflict, operandConflict } from './conflicts.js';
import { OFF_TRELLIS, PRESETS, type ResolvedRecipe } from './presets.js';
import {
  type LayerChanges,
  type LayerOverride,
  type LayerSettings,
  type Recipe,
  RECIPE_VERSION,
  recipeSchema,
} from './schema.js';
import { sensitiveLayers } from './sensitive-layers.js';

const AXES = [
  'transforms',
  'weights',
  'codebooks',
  'scales',
  'rounding',
  'activations',
  'afterwards',
] as const;
const ROLES = ['head', 'embedding', 'positions'] as const;

/** Asking for float weights drops the inherited options that only packed weights can have. */
const FLOAT_LAYER: LayerChanges = {
  transforms: { smoothing: 'none', hadamard: false },
  scales: { rule: 'min-max', metric: 'squared-error' },
  rounding: { method: 'nearest' },
  activations: { format: 'float' },
  afterwards: { correction: 'none' },
};

const ROTATED_ALREADY: LayerChanges = { transforms: { hadamard: false } };

/** Keys that are not given follow from those that are: a format's bits and groups, and what a static scale alone needs. */
function merged<Axis extends object>(
  inherited: Axis & { format?: string },
  changes: Partial<Axis & LayerSettings['activations']> = {},
): Axis {
  const given = Object.fromEntries(Object.entries(changes).filter(([, value]) => value !== undefined));
  const { format = inherited.format, minifloat = 'standard' } = changes;
  const isNamed = format === 'minifloat' && minifloat !== 'standard' && minifloat !== 'search';
  const dropsScale =
    'scale' in inherited &&
    (changes.format === 'float' ||
      changes.format === 'pyramid' ||
      changes.format === 'per-block' ||
      changes.scale === 'per-token' ||
      changes.scale === 'per-group');
  // Recipes written for fp4 count on its scale being static.
  const fitsScale =
    'scale' in inherited && inherited.format === 'minifloat' && (changes.rule ?? 'min-max') !== 'min-max';
  return {
    ...inherited,
    ...(changes.format && FORMATS[changes.format as FormatName]?.fixed),
    ...(isNamed && { bits: minifloatBits(minifloat) }),
    ...(dropsScale && { scale: 'per-token', rule: 'min-max' }),
    ...(changes.scale === 'static' && { clip: 1 }),
    ...(fitsScale && { scale: 'static' }),
    ...('twoSided' in inherited && given.method === 'nearest' && { twoSided: false }),
    ...given,
  };
}

/** Whether changes that name no format ask for what only scalar codes have. */
function leavesTrellis({ weights = {}, scales, rounding, transforms }: LayerChanges): boolean {
  const { bits, ...others } = weights;
  return (
    (bits !== undefined && bits > MOST_TRELLIS_BITS) ||
    transforms?.hadamard === false ||
    [...Object.values({ ...others, ...scales }), rounding?.order].some((value) => value !== undefined)
  );
}

export function applyChanges(given: LayerSettings, changes: LayerChanges = {}): LayerSettings {
  const named = changes.weights?.format;
  const leaves = given.weights.format === 'trellis' && (named ? named !== 'trellis' : leavesTrellis(changes));
  const leavesBlocks = given.activations.format === 'per-block' && named && !formatNamed(named)?.blockFields;
  const settings = overlaid(
    given,
    leaves ? OFF_TRELLIS : leavesBlocks ? { activations: { format: 'float' } } : {},
  );
  if (named === 'float') return overlaid(overlaid(settings, FLOAT_LAYER), changes);
  const implied = named && named !== given.weights.format ? FORMATS[named].implied : undefined;
  return overlaid(overlaid(settings, implied), changes);
}

function overlaid(settings: LayerSettings, changes: LayerChanges = {}): LayerSettings {
  const axes = AXES.map((axis) => [axis, merged<object>(settings[axis], changes[axis] as object)]);
  return Object.fromEntries(axes) as LayerSettings;
}

function refuse(subject: string, conflict: string | undefined): void {
  if (conflict)
    throw new LowbitError('INVALID_RECIPE', `The recipe cannot work for ${subject}: ${conflict}.`);
}

function checked(settings: LayerSettings, subject: string, role: Layer['role']): LayerSettings {
  refuse(subject, findConflict(settings, role));
  return settings;
}

function presetNamed(name: string, orFile = ''): ResolvedRecipe {
  const preset = PRESETS.get(name);
  if (preset) return preset;
  throw new LowbitError(
    'INVALID_RECIPE',
    `There is no preset${orFile} named ${describe(name)}. ${suggestion(name, [...PRESETS.keys()])}`,
  );
}

async function readRecipe(given: string | Recipe): Promise<Recipe> {
  const isFile = typeof given === 'string' && !PRESETS.has(given);
  if (typeof given === 'string' && !isFile) return { extends: given };
  if (isFile && !/[./\\]/.test(given) && !existsSync(given)) presetNamed(given, ' or file');
  const value = isFile ? await readJson(given, 'INVALID_RECIPE') : given;
  const subject = isFile ? given : 'The recipe';
  const version = (value as { version?: unknown } | null)?.version;
  if (typeof version === 'number' && version > RECIPE_VERSION) {
    throw new LowbitError(
      'UNSUPPORTED_VERSION',
      `${subject} has version ${version}, and this lowbit reads up to ${RECIPE_VERSION}.`,
    );
  }
  return parseWith(recipeSchema, value, 'INVALID_RECIPE', subject);
}

/** `given` is a preset's name, a JSON file or a recipe. `bits` sets the decoder layers' codes, and is a floor for the rest. */
export async function resolveRecipe(
  given: string | Recipe = 'default',
  bits?: number,
): Promise<ResolvedRecipe> {
  const recipe = await readRecipe(given);
  const base = presetNamed(recipe.extends ?? 'default');
  // Whoever asks for a trellis by name is refused what it lacks, and not given another format.
  const format = recipe.weights?.format ?? (recipe.extends === 'trellis' ? 'trellis' : undefined);
  const asWritten = applyChanges(base, { ...recipe, weights: { ...recipe.weights, format } });
  if (bits !== undefined && formatNamed(asWritten.weights.format)?.fractionalBits)
    checkNumber('bits', bits, 1, 8);
  else if (bits !== undefined && !isCodeWidth(bits))
    throw invalidArgument('bits', `one of ${CODE_BITS.join(', ')}`, bits);
  const codeBits = CODE_BITS.find((valid) => valid >= bits!);

  const { sameBits = base.sameBits } = recipe;
  const weightBits = bits ?? asWritten.weights.bits;
  const follows =
    sameBits &&
    isCodeWidth(weightBits) &&
    recipe.activations?.bits === undefined &&
    !recipe.activations?.minifloat;
  const decoderLayers = applyChanges(asWritten, {
    // The preset is for vLLM, whose kernels take no zero points at 8 bits.
    weights: {
      format: format === 'trellis' ? format : undefined,
      bits,
      symmetric: recipe.weights?.symmetric ?? ((recipe.extends === 'w4a16' && weightBits === 8) || undefined),
    },
    activations: follows ? { bits: weightBits } : {},
  });
  const widensStream = base.rotation.heads && !!recipe.rotation?.expansion;
  const resolved: ResolvedRecipe = {
    ...base,
    ...checked(decoderLayers, 'the decoder layers', 'block'),
    overrides: recipe.overrides ?? base.overrides,
    attention: merged(base.attention, recipe.attention),
    calibration: recipe.calibration ?? base.calibration,
    sampleFactor: recipe.sampleFactor ?? base.sampleFactor,
    kvCache: recipe.kvCache ?? (sameBits ? { format: cacheFormatOf(weightBits) } : base.kvCache),
    rotation: merged({ ...base.rotation, stream: widensStream }, recipe.rotation),
    clipSearch: merged(base.clipSearch, recipe.clipSearch),
    sameBits,
    extraBit: recipe.extraBit ?? (base.extraBit && decoderLayers.weights.format === 'trellis'),
    allocation: recipe.allocation ?? base.allocation,
  };
  refuse('attention', operandConflict(resolved.attention));
  refuse('the model', modelConflict(resolved));
  for (const role of ROLES) {
    const own = base[role].weights;
    const raised = codeBits! > own.bits && !formatNamed(own.format)?.fixed ? codeBits : undefined;
    const inherited = applyChanges(base[role], { weights: { bits: raised } });
    resolved[role] = checked(applyChanges(inherited, recipe[role]), `the ${role}`, role);
  }
  return resolved;
}

function matches(pattern: string, name: string): boolean {
  const [first, ...rest] = pattern.split('*') as [string, ...string[]];
  const last = rest.pop();
  if (last === undefined) return name === first;
  let position = name.startsWith(first) ? first.length : Infinity;
  for (const piece of rest) {
    const found = name.indexOf(piece, position);
    position = found < 0 || position === Infinity ? Infinity : found + piece.length;
  }
  return position <= name.length - last.length && name.endsWith(last);
}

function matchedBy({ layers: pattern }: LayerOverride, names: ReadonlySet<string>): string[] {
  return names.has(pattern) ? [pattern] : [...names].filter((name) => matches(pattern, name));
}

/** Those whose bits or format an override sets. */
export function layersWithOwnBits({ overrides }: ResolvedRecipe, names: ReadonlySet<string>): Set<string> {
  const setting = overrides.filter(({ weights }) => weights?.bits ?? weights?.format ?? weights?.minifloat);
  return new Set(setting.flatMap((override) => matchedBy(override, names)));
}

/** Overrides apply in order. One that matches no layer is an error, as it is most likely misspelt. */
export function settingsByLayer(recipe: ResolvedRecipe, graph: Graph): Map<string, LayerSettings> {
  const layers = graph.layers();
  const settings = new Map(
    layers.map(({ name, role, rotatedInput, precise }) => {
      const own = overlaid(role === 'block' ? recipe : recipe[role], rotatedInput ? ROTATED_ALREADY : {});
      return [name, precise ? applyChanges(own, { weights: { format: 'float' } }) : own];
    }),
  );
  const names = new Set(settings.keys());
  for (const override of recipe.overrides) {
    const matched = matchedBy(override, names);
    if (matched.length === 0) {
      const hint = suggestion(override.layers, [...names]).replace(/ Valid names: .*/, '');
      throw new LowbitError(
        'INVALID_RECIPE',
        `The override for ${describe(override.layers)} matches no layer. ${hint}`,
      );
    }
    for (const name of matched) settings.set(name, applyChanges(settings.get(name)!, override));
  }
  const fixed = layersWithOwnBits(recipe, names);
  for (const name of recipe.extraBit ? sensitiveLayers(graph) : []) {
    const own = settings.get(name)!;
    if (own.weights.format === 'trellis' && own.weights.bits < MOST_TRELLIS_BITS && !fixed.has(name))
      settings.set(name, overlaid(own, { weights: { bits: own.weights.bits + 1 } }));
  }
  for (const { name, role } of layers) checked(settings.get(name)!, `"${name}"`, role);
  return settings;
}
