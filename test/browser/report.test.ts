// The report of `compare`, in Chromium.
import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { compareTiny } from '../support/comparisons.js';
import { FLOAT_RECIPE, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';

const MARKUP = `<img src=x onerror="alert(1)">&amp;'<!--`;
const QUIET = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
];

function installedBrowser() {
  const paths = ['chromium', 'chromium-browser', 'google-chrome'].flatMap((name) =>
    process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
  );
  const found = paths.find((path) => existsSync(path));
  if (!found) throw new Error('These tests need Chromium or Chrome on the PATH.');
  return found;
}

let browser, page, result, names, model;
const events = [];

beforeAll(async () => {
  // The slash of a closing tag makes a folder.
  model = join(tempFolder(), `${MARKUP}<`, 'title><script>alert(2)<');
  cpSync(tinyModel('llama'), model, { recursive: true });
  const file = join(model, `style>${MARKUP}.json`);
  writeFileSync(file, JSON.stringify(FLOAT_RECIPE));
  names = ['default', 'rtn', 'gptq', 'pvq', file];
  result = await compareTiny(model, names);

  browser = await chromium.launch({ executablePath: installedBrowser(), args: QUIET });
  page = await browser.newPage({ offline: true, viewport: { width: 1200, height: 900 } });
  page.on('request', (request) => events.push(request.url()));
  for (const kind of ['console', 'pageerror', 'dialog']) page.on(kind, () => events.push(kind));
  await page.goto(pathToFileURL(result.output).href);
});

afterAll(() => browser?.close());

function boxesOf(selector: string, chart: number) {
  return page
    .locator('svg')
    .nth(chart)
    .locator(selector)
    .evaluateAll((all) => all.map((one) => one.getBoundingClientRect().toJSON()));
}

function orderOf(values: number[]) {
  return [...values.keys()].toSorted((a, b) => values[a] - values[b]);
}

it('loads nothing else, and reports no error', () => {
  expect(events).toEqual([pathToFileURL(result.output).href]);
});

it('keeps names as text', async () => {
  expect(await page.locator('img, script').count()).toBe(0);
  expect([await page.title(), await page.textContent('h1')]).toEqual(Array(2).fill(`Recipes for ${model}`));
  expect(await page.locator('table').first().locator('tbody th').allTextContents()).toEqual([
    ...names,
    'float model',
  ]);
  expect(await page.locator('svg').first().locator('circle title').allTextContents()).toEqual(names);
});

it.each([
  [0, 'bytes'],
  [1, 'residentBytes'],
  [2, 'tokensPerSecond'],
  [3, 'promptTokensPerSecond'],
])('places the dots of chart %i by %s and divergence, with labels that can be read', async (chart, cost) => {
  const dots = await boxesOf('circle', chart);
  const scale = dots[0].x - dots[4].x;
  const share = (row) => (row[cost] - result.rows[4][cost]) / (result.rows[0][cost] - result.rows[4][cost]);
  result.rows.forEach((row, index) =>
    expect(dots[index].x - dots[4].x).toBeCloseTo(share(row) * scale, -0.5),
  );
  expect(orderOf(dots.map(({ y }) => -y))).toEqual(
    orderOf(result.rows.map(({ klDivergence }) => klDivergence)),
  );

  const frame = await page.locator('svg').nth(chart).boundingBox();
  const labels = await boxesOf('g[aria-label=text] text', chart);
  expect(labels).toHaveLength(names.length);
  for (const [index, a] of labels.entries()) {
    expect([a.top >= frame.y, a.right <= frame.x + frame.width]).toEqual([true, true]);
    for (const b of labels.slice(index + 1))
      expect(a.right < b.left || b.right < a.left || Math.abs(a.y - b.y) > 0.9 * a.height).toBe(true);
  }
});

it('shows the error of every packed layer, and a table of them on a click', async () => {
  expect(await boxesOf('circle', 4)).toHaveLength(4 * 16);
  const cell = page.locator('details tbody tr').nth(3).locator('td').nth(1);
  expect(await cell.isVisible()).toBe(false);
  await page.click('summary');
  expect(await cell.innerText()).toBe(`${(100 * result.rows[1].layers[3].error).toFixed(1)}%\ninteger 4-bit`);
});

it("fits a phone's width", async () => {
  await page.setViewportSize({ width: 360, height: 700 });
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360);
});
