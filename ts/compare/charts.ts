// The report's charts, as SVG. Names reach them only as text nodes.
import * as Plot from '@observablehq/plot';
import { parseHTML } from 'linkedom';
import { printable } from '../common/display.js';
import { mostOf } from '../common/numbers.js';
import type { ComparedRecipe } from './comparison.js';

export interface Axis {
  label: string;
  of(row: ComparedRecipe): number;
}

/** Tableau's ten, which stay apart on white. */
const COLOURS = '4e79a7 f28e2c e15759 59a14f af7aa1 76b7b2 edc949 ff9da7 9c755f 79706e'.split(' ');
const LONGEST_LABEL = 18;
const LINE_PIXELS = 15;

export function colourOf(index: number): string {
  return `#${COLOURS[index % COLOURS.length]}`;
}

export function drawn(options: Plot.PlotOptions): string {
  const { document } = parseHTML('<!doctype html><html></html>');
  return (Plot.plot({ document, style: { fontSize: '12px' }, ...options }) as { outerHTML: string })
    .outerHTML;
}

/** With some room around the values, and labelled ticks however narrow their range is. */
export function logAxis(values: readonly number[]): { scale: Plot.ScaleOptions; labels: Plot.AxisOptions } {
  const [low, high] = values.length > 0 ? [Math.min(...values) / 1.5, Math.max(...values) * 1.5] : [0.01, 1];
  const octaves = Math.log2(high / low);
  const digits = octaves > 12 ? [1] : octaves > 3.5 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
  const ticks = Array.from({ length: 16 }, (_, power) =>
    digits.map((digit) => Number(`${digit}e${power - 10}`)),
  )
    .flat()
    .filter((tick) => tick >= low && tick <= high);
  // Plot's own labels would leave out every 5.
  return {
    scale: { type: 'log', domain: [low, high], ticks, grid: true },
    labels: { ticks, text: (tick) => String(tick), labelArrow: false },
  };
}

/** A file's name says more at its end. */
function shortened(name: string): string {
  const characters = [...printable(name)];
  return characters.length > LONGEST_LABEL
    ? `…${characters.slice(1 - LONGEST_LABEL).join('')}`
    : characters.join('');
}

/** How far each label moves up from its place, given as a part of the frame, so that none covers another. */
function labelShifts(places: readonly { x: number; y: number }[], lineHeight: number): number[] {
  const placed: { x: number; y: number }[] = [];
  const shifts = places.map(() => 0);
  for (const [index, { x, y }] of [...places.entries()].toSorted(([, a], [, b]) => a.y - b.y)) {
    const below = placed.filter((other) => Math.abs(other.x - x) < 0.3).map((other) => other.y + lineHeight);
    placed.push({ x, y: Math.max(y, ...below) });
    shifts[index] = (placed.at(-1)!.y - y) / lineHeight;
  }
  return shifts;
}

/** A labelled dot for each recipe. A loss of nothing is drawn at a millionth. */
export function tradeOffChart(rows: readonly ComparedRecipe[], cost: Axis, loss: Axis): string {
  const points = rows.map((row, index) => ({
    x: cost.of(row),
    y: Math.max(loss.of(row), 1e-6),
    name: row.recipe,
    colour: colourOf(index),
  }));
  const { scale: y, labels } = logAxis(points.map((point) => point.y));
  const [low, high] = y.domain as [number, number];
  const widest = 1.05 * Math.max(...points.map((point) => point.x));
  const frame = Math.max(260, 1.5 * LINE_PIXELS * rows.length);
  const places = points.map((point) => ({
    x: point.x / widest,
    y: Math.log(point.y / low) / Math.log(high / low),
  }));
  const shifts = labelShifts(places, LINE_PIXELS / frame);
  const overhang = Math.max(
    ...places.map((place, index) => (place.y - 1) * frame + shifts[index]! * LINE_PIXELS),
    0,
  );
  return drawn({
    ariaLabel: `${loss.label} against ${cost.label}`,
    width: 520,
    height: frame + overhang + 75,
    marginTop: 35 + overhang,
    marginBottom: 40,
    marginLeft: 60,
    marginRight: 20 + 9 * mostOf(points, ({ name }) => shortened(name).length),
    x: {
      label: cost.label,
      domain: [0, widest],
      grid: true,
      ticks: 5,
      labelAnchor: 'center',
      labelArrow: false,
    },
    y,
    color: { type: 'identity' },
    marks: [
      Plot.axisY({ ...labels, label: loss.label }),
      Plot.dot(points, { x: 'x', y: 'y', fill: 'colour', r: 5, title: ({ name }) => printable(name) }),
      points.map((point, index) =>
        Plot.text([point], {
          x: 'x',
          y: 'y',
          text: () => shortened(point.name),
          textAnchor: 'start',
          dx: 9,
          dy: -shifts[index]! * LINE_PIXELS,
          fill: 'colour',
          fontWeight: 600,
          stroke: 'white',
        }),
      ),
    ],
  });
}

/** A line of dots for each layer. Layers that were left in floats have none. */
export function layerChart(rows: readonly ComparedRecipe[]): string {
  const names = rows[0]!.layers.map(({ name }) => name);
  const points = rows.flatMap(({ recipe, layers }, index) =>
    layers
      .filter(({ error }) => error > 0)
      .map(({ name, format, error }) => ({
        name,
        percent: 100 * error,
        colour: colourOf(index),
        title: printable(`${recipe}: ${name}, ${format}`),
      })),
  );
  const range = points.map(({ percent }) => percent).toSorted((a, b) => a - b);
  const { scale, labels } = logAxis(range.length > 0 ? [range[0]!, range.at(-1)!] : []);
  return drawn({
    ariaLabel: 'Output error of each layer',
    width: 1040,
    height: 80 + LINE_PIXELS * names.length,
    marginTop: 45,
    marginLeft: Math.min(20 + 7 * mostOf(names, ({ length }) => length), 420),
    x: scale,
    marginBottom: 40,
    y: { domain: names, label: null, grid: true },
    color: { type: 'identity' },
    marks: [
      (['top', 'bottom'] as const).map((anchor) =>
        Plot.axisX({ ...labels, anchor, label: 'output error, %', labelAnchor: 'center' }),
      ),
      Plot.dot(points, { x: 'percent', y: 'name', fill: 'colour', fillOpacity: 0.85, r: 4, title: 'title' }),
    ],
  });
}
