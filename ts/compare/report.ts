// The HTML report: one file, without scripts, that loads nothing.
import { percent, printable } from '../common/display.js';
import { VERSION } from '../common/version.js';
import { type Axis, colourOf, layerChart, tradeOffChart } from './charts.js';
import { type ComparedRecipe, type Comparison, summaryOf } from './comparison.js';

export interface ReportSubject {
  model: string;
  /** The file, if the text came from one. */
  text?: string;
  machine: string;
}

class Markup {
  constructor(readonly source: string) {}
}

type Content = string | number | Markup | readonly Content[];

function sourceOf(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (typeof content === 'object') return content.map(sourceOf).join('');
  return printable(String(content)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Whatever is put in stays text, unless it is markup itself. */
function html(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(parts.map((part, index) => part + sourceOf(contents[index] ?? '')).join(''));
}

const STYLE = new Markup(`
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: white; max-width: 1080px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin: 2rem 0 0; }
h1, p, li, th[scope=row] { overflow-wrap: anywhere; }
p { color: #59636e; margin: 0.3rem 0 1rem; }
.wide { overflow-x: auto; }
.wide svg { min-width: 720px; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; width: 100%; }
th, td { padding: 0.3rem 0.6rem; text-align: right; border-bottom: 1px solid #d1d9e0; }
td { white-space: nowrap; }
th:first-child { text-align: left; min-width: 8rem; }
th[scope=row] { font-weight: normal; }
small { color: #59636e; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr)); gap: 1rem; }
.key { display: flex; flex-wrap: wrap; gap: 0 1.2rem; list-style: none; padding: 0; }
.dot { display: inline-block; width: 0.7em; height: 0.7em; border-radius: 50%; margin-right: 0.4em; }
summary { cursor: pointer; margin: 1rem 0; }
`);

function named({ recipe }: ComparedRecipe, index: number): Markup {
  return html`<span class="dot" style="background: ${colourOf(index)}"></span>${recipe}`;
}

function table(heads: readonly Content[], rows: readonly (readonly Content[])[]): Markup {
  const row = ([first, ...cells]: readonly Content[]): Markup =>
    html`<tr>
      <th scope="row">${first!}</th>
      ${cells.map((cell) => html`<td>${cell}</td>`)}
    </tr>`;
  return html`<div class="wide">
    <table>
      <thead>
        <tr>
          ${heads.map((head) => html`<th scope="col">${head}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${rows.map(row)}
      </tbody>
    </table>
  </div>`;
}

function summaryTable(comparison: Comparison): Markup {
  const [heads, ...cells] = summaryOf(comparison);
  const names = comparison.rows.map(named);
  return table(
    heads!,
    cells.map(([name, ...rest], index) => [names[index] ?? name!, ...rest]),
  );
}

function layerTable(rows: readonly ComparedRecipe[]): Markup {
  const cellsAt = (index: number): Markup[] =>
    rows.map(
      ({ layers }) => html`${percent(layers[index]!.error)}<br /><small>${layers[index]!.format}</small>`,
    );
  return table(
    ['layer', ...rows.map(named)],
    rows[0]!.layers.map(({ name }, index) => [name, ...cellsAt(index)]),
  );
}

function tradeOffs({ rows, reference }: Comparison): Markup[] {
  const isDecoder = reference.perplexity !== null;
  const loss: Axis =
    reference.klDivergence !== null
      ? { label: 'KL divergence', of: (row) => row.klDivergence! }
      : { label: '1 − cosine similarity', of: (row) => 1 - row.cosineSimilarity! };
  const costs: Axis[] = [
    { label: 'file size, MB', of: (row) => row.bytes / 1e6 },
    { label: 'size in memory, MB', of: (row) => row.residentBytes / 1e6 },
    reference.imagesPerSecond
      ? { label: 'images a second', of: (row) => row.imagesPerSecond! }
      : {
          label: isDecoder ? 'decoded tokens a second' : 'tokens a second',
          of: (row) => row.tokensPerSecond,
        },
  ];
  if (isDecoder) costs.push({ label: 'prompt tokens a second', of: (row) => row.promptTokensPerSecond! });
  return costs.map((cost) => new Markup(tradeOffChart(rows, cost, loss)));
}

export function reportOf(
  comparison: Comparison & { warnings: readonly string[] },
  { model, text, machine }: ReportSubject,
): string {
  const { rows, tokens, questions, items, warnings } = comparison;
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>Recipes for ${model}</title>
        <style>
          ${STYLE}
        </style>
      </head>
      <body>
        <h1>Recipes for ${model}</h1>
        <p>
          Quality is measured against the float model, on ${(items ?? tokens).toLocaleString('en')}
          ${items ? 'items' : 'tokens'} of ${text ?? 'text'}.
          ${questions ? `Accuracy is on ${questions.toLocaleString('en')} questions, with its standard error.` : ''}
          Speeds are medians of lowbit ${VERSION} on ${machine}.
        </p>
        ${summaryTable(comparison)} ${warnings.map((warning) => html`<p>Warning: ${warning}</p>`)}
        <h2>Quality against size and speed</h2>
        <p>Lower is closer to the float model.</p>
        <div class="charts">${tradeOffs(comparison)}</div>
        <h2>Error per layer</h2>
        <p>
          The norm of the error in a layer's outputs over that of its outputs, on the float model's inputs. A
          layer that corrects for those before it departs from its float one on purpose, and that counts here
          too.
        </p>
        <ul class="key">
          ${rows.map((row, index) => html`<li>${named(row, index)}</li>`)}
        </ul>
        <div class="wide">${new Markup(layerChart(rows))}</div>
        <details>
          <summary>The same as a table, with each layer's format</summary>
          ${layerTable(rows)}
        </details>
      </body>
    </html>`.source;
}
