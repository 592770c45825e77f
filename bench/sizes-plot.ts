import * as Plot from '@observablehq/plot';
import { colourOf, drawn, logAxis } from '../dist/compare/charts.js';

export interface Point {
  kind: 'peer' | 'lowbit';
  name: string;
  bytes: number;
  divergence: number;
}

/** As a file of its own, on white, so that it also reads on a dark page. */
export function sizesPlot(title: string, points: readonly Point[]): string {
  const of = (kind: Point['kind']): Point[] =>
    points.filter((point) => point.kind === kind).toSorted((a, b) => a.bytes - b.bytes);
  const place = { x: (point: Point): number => point.bytes / 1e6, y: 'divergence' };
  const curve = (kind: Point['kind'], name: string, colour: string): Plot.Markish => [
    Plot.line(of(kind), { ...place, stroke: colour, strokeWidth: 2, marker: 'circle' }),
    Plot.text(of(kind).slice(-1), {
      ...place,
      text: () => name,
      fill: colour,
      fontWeight: 700,
      fontSize: 14,
      textAnchor: 'start',
      dx: 10,
    }),
  ];
  const { scale, labels } = logAxis(points.map((point) => point.divergence));
  const svg = drawn({
    ariaLabel: title,
    width: 720,
    height: 400,
    marginTop: 36,
    marginLeft: 56,
    marginRight: 120,
    marginBottom: 42,
    insetLeft: 30,
    style: { fontSize: '12px', background: 'white', color: '#1f2328' },
    x: { label: 'file size, MB', grid: true, labelAnchor: 'center', labelArrow: false },
    y: scale,
    marks: [
      Plot.axisY({ ...labels, label: title }),
      curve('peer', 'GGUF', colourOf(2)),
      Plot.text(of('peer'), {
        ...place,
        text: 'name',
        fill: colourOf(2),
        textAnchor: 'end',
        dx: -4,
        dy: 11,
      }),
      curve('lowbit', 'lowbit', colourOf(0)),
    ],
  });
  return `${svg.replace('<svg ', '<svg xmlns="http://www.w3.org/2000/svg" ')}\n`;
}
