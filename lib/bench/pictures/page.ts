// The report: one HTML page that loads nothing and runs no script.

import type { Benchmark } from '../benchmark.js';
import { emulationWarning, formatResults, type Outcome, remarksOf } from '../report.js';
import { CLAIMS, type Claim } from './claims.js';
import { type Markup, markup } from './markup.js';
import { drawPlot } from './plot.js';

const STYLE = markup`
body { max-width: 60rem; margin: 0 auto; padding: 1rem; font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h1, h2 { line-height: 1.25 }
h2 { margin-top: 2.5rem; padding-top: 1rem; border-top: 1px solid #ccc }
h3 { margin: 0; font-size: 1rem }
code { font-size: .875em }
pre { overflow-x: auto; padding: .75rem; background: #f5f5f5; font-size: .8125rem }
summary { cursor: pointer; padding: .5rem 0 }
svg { display: block; max-width: 100%; height: auto; margin: 1rem auto }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25rem 1rem }
dt { color: #555 }
dd { margin: 0 }
ul { padding-left: 1.25rem }
.headline { padding: .75rem; border-left: 4px solid #0072b2; background: #eef6fb; font-size: 1.125rem }
.warning { padding: .75rem; border-left: 4px solid #a33800; background: #fff3ea }
.beside { display: grid; grid-template-columns: 1fr 1fr; gap: 1rem }
.beside > div { padding: 1rem 1rem .25rem; border: 1px solid #ccc; border-radius: 6px }
.bars { display: grid; grid-template-columns: max-content 1fr max-content; gap: .125rem .5rem; align-items: center; margin-bottom: 1rem; font-size: .8125rem }
.bars i { display: block; height: .75rem; background: #d55e00 }
.bars .ours { background: #0072b2 }
.narrow { display: none }
@media (max-width: 640px) {
  .beside { grid-template-columns: 1fr }
  .wide { display: none }
  .narrow { display: block }
}
`;

/** A plot that is only scaled down to a phone's width cannot be read, so each is drawn twice. */
const WIDTHS = { wide: 760, narrow: 360 };

/** One benchmark's outcome, or why it has none. */
export interface Part {
  readonly benchmark: Benchmark;
  readonly outcome?: Outcome;
  readonly failure?: string;
}

/** One check of `prereg selftest`. */
export interface SelftestLine {
  readonly name: string;
  readonly status: string;
  readonly summary: string;
}

function warning(text: string): Markup {
  return markup`<p class="warning">${text}</p>`;
}

/** A remark may end in a table. */
function remark(text: string): Markup {
  const pieces = text.split('\n\n');
  return markup`${pieces.map((piece) => (piece.includes('\n') ? markup`<pre>${piece}</pre>` : markup`<p>${piece}</p>`))}`;
}

function comparison({ paper, findings }: Claim, outcome: Outcome | undefined): Markup {
  const found = findings(outcome?.report.rows ?? [], outcome?.report.savings ?? []);
  const caveat = outcome?.report.environment.emulated ? ', on an emulated device' : '';
  return markup`<div class="beside">
<div><h3>The paper</h3>${paper}</div>
<div><h3>This run${caveat}</h3>${found.length > 0 ? found : markup`<p>It has nothing to compare. That takes an RDMA device, and the variants and sizes of the paper.</p>`}</div>
</div>`;
}

function results({ benchmark, outcome, failure }: Part): Markup[] {
  if (outcome === undefined) return [warning(`This did not run. ${failure}`)];
  const { rows } = outcome.report;
  if (rows.length === 0) return [warning(['Nothing could be measured.', ...remarksOf(outcome)].join(' '))];
  return [
    ...Object.entries(WIDTHS).map(
      ([name, width]) => markup`<div class="${name}">${drawPlot(benchmark, outcome, width)}</div>`,
    ),
    ...[formatResults(benchmark, rows), ...remarksOf(outcome)].map(remark),
  ];
}

function section(part: Part): Markup {
  const { name } = part.benchmark;
  const claim = CLAIMS[name];
  return markup`<section id="${name}">
<h2>${claim === undefined ? '' : `${claim.figure}: `}<code>prereg bench ${name}</code></h2>
${claim === undefined ? '' : comparison(claim, part.outcome)}
${results(part)}
</section>`;
}

function selftestSection(lines: readonly SelftestLine[]): Markup {
  const failed = lines.some(({ status }) => status === 'fail');
  return markup`<section id="selftest">
<h2><code>prereg selftest</code></h2>
${failed ? warning('It has failed on this host. Run it by itself for the causes and remedies.') : ''}
<dl>${lines.map(({ name, status, summary }) => markup`<dt>${name}</dt><dd>${status}: ${summary}</dd>`)}</dl>
</section>`;
}

export function page(
  parts: readonly Part[],
  host: Record<string, string>,
  selftest: readonly SelftestLine[] = [],
): string {
  const warnings = new Set(
    parts.flatMap(({ outcome }) => (outcome ? emulationWarning(outcome.report.environment) : [])),
  );
  const benchmarks = parts.map(({ benchmark, outcome, failure }) => ({
    benchmark: benchmark.name,
    ...outcome?.report,
    job: outcome?.job,
    omissions: outcome?.omissions,
    failure,
  }));
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>rdma-prereg report</title>
<style>${STYLE}</style>
<h1>rdma-prereg report</h1>
${parts.flatMap(({ outcome }) => (outcome?.headline ? markup`<p class="headline">${outcome.headline}</p>` : []))}
<p>What pre-registered memory saves on this system, beside the claims of Balazs Gerofi, Masamichi Takagi and Yutaka
Ishikawa in <a href="https://doi.org/10.1145/2966884.2966888">Revisiting RDMA Buffer Registration in the Context of
Lightweight Multi-kernels</a> (EuroMPI 2016). They measured McKernel on Ivy Bridge Xeons with ConnectX-3 InfiniBand.
This file holds the whole result, so it can be sent as it is.</p>
${[...warnings].map(warning)}
<dl>${Object.entries(host).map(([name, value]) => markup`<dt>${name}</dt><dd>${value}</dd>`)}</dl>
${selftest.length > 0 ? selftestSection(selftest) : ''}
${parts.map(section)}
<h2>Raw figures</h2>
<details><summary>Every row as JSON, in nanoseconds</summary>
<pre id="raw">${JSON.stringify({ host, selftest, benchmarks }, undefined, 2)}</pre>
</details>
</html>
`.source;
}
