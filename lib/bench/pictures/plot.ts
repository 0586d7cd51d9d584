// Draws a benchmark's medians as SVG. Import it only when a picture is wanted, since it loads d3.
import { line, symbol, symbolsFill } from 'd3-shape';
import type { Benchmark } from '../benchmark.js';
import { emulationWarning, formatEnvironment, formatJob, type Outcome, type Row, sizesOf } from '../report.js';
import { rateLabel, sizeAxis, timeLabel, valueAxis } from './axes.js';
import { type Markup, markup } from './markup.js';

const USUAL_WIDTH = 760;
const MARGIN = 12;
const LEFT = 76;
const FONT_SIZE = 13;
const TITLE_SIZE = 17;
const LINE_HEIGHT = 1.4;
/** SVG does not wrap text. This share of the font size is a generous width for a character. */
const CHARACTER_WIDTH = 0.58;
const KEY_WIDTH = 34;
/** Told apart with any colour vision. Each variant also has a symbol, which is hollow so that it hides no other. */
const COLOURS = ['#d55e00', '#e69f00', '#8c4a9e', '#0072b2', '#56b4e9', '#009e73', '#333333'];

/** A part of the picture, and where the next can start. */
interface Block {
  readonly drawn: Markup;
  readonly bottom: number;
}

interface Series {
  readonly variant: string;
  readonly colour: string;
  readonly shape: string;
  readonly rows: readonly Row[];
}

/** A variant looks the same whichever others ran. */
function seriesOf({ defaults, extraVariants = [] }: Benchmark, rows: readonly Row[]): Series[] {
  const all = [...defaults.variants, ...extraVariants].map((variant, i) => ({
    variant,
    colour: COLOURS[(defaults.variants.length === 2 ? 3 - 3 * i : i) % COLOURS.length],
    shape: symbol(symbolsFill[i % symbolsFill.length], 72).digits(1)() ?? '',
    rows: rows.filter((row) => row.variant === variant).sort((a, b) => a.bytes - b.bytes),
  }));
  return all.filter((series) => series.rows.length > 0);
}

function paragraph(text: string, top: number, width: number, size: number, style: string): Block {
  const most = Math.floor((width - 2 * MARGIN) / (size * CHARACTER_WIDTH));
  const lines = text.match(new RegExp(`\\S.{0,${most - 1}}(?=\\s|$)|\\S{${most}}`, 'gu')) ?? [];
  const step = size * LINE_HEIGHT;
  const drawn = lines.map(
    (words, i) =>
      markup`<text x="${MARGIN}" y="${top + size + i * step}" font-size="${size}" style="${style}">${words}</text>`,
  );
  return { drawn: markup`${drawn}`, bottom: top + lines.length * step + 2 };
}

function curve({ colour, shape }: Series, points: [number, number][], marked: [number, number][] = points): Markup {
  return markup`<path d="${line().digits(1)(points) ?? ''}" fill="none" stroke="${colour}" stroke-width="2"/>
${marked.map(([x, y]) => markup`<path d="${shape}" transform="translate(${x} ${y})" fill="none" stroke="${colour}" stroke-width="1.5"/>`)}`;
}

function legend(all: readonly Series[], top: number, width: number): Block {
  let [x, y] = [MARGIN, top + FONT_SIZE];
  const entries = all.map((series) => {
    const room = KEY_WIDTH + series.variant.length * FONT_SIZE * CHARACTER_WIDTH + MARGIN;
    if (x + room > width) [x, y] = [MARGIN, y + 20];
    const key = curve(
      series,
      [
        [x, y],
        [x + 28, y],
      ],
      [[x + 14, y]],
    );
    const entry = markup`${key}<text x="${x + KEY_WIDTH}" y="${y + 4}">${series.variant}</text>`;
    x += room;
    return entry;
  });
  return { drawn: markup`${entries}`, bottom: y + 20 };
}

function chart({ showsRates }: Benchmark, all: readonly Series[], top: number, width: number): Block {
  const rows = all.flatMap((series) => series.rows);
  const heightOf = ({ bytes, p50Ns }: Row): number => (showsRates ? (1000 * bytes) / p50Ns : p50Ns);
  const [right, bottom] = [width - MARGIN, top + Math.max(260, 0.44 * width)];
  const x = sizeAxis(sizesOf(rows), LEFT, right);
  const y = valueAxis(rows.map(heightOf), top, bottom, showsRates ? rateLabel : timeLabel);
  const quantity = showsRates ? 'MB/s (log scale; higher is better)' : 'Time (log scale; lower is better)';
  const grid = [
    ...x.ticks.map(({ at }) => markup`M${at} ${top}V${bottom}`),
    ...y.ticks.map(({ at }) => markup`M${LEFT} ${at}H${right}`),
  ];
  const drawn = markup`<path d="${grid}" stroke="#e2e2e2"/>
<path d="M${LEFT} ${top}V${bottom}H${right}" fill="none" stroke="#777"/>
${x.ticks.map(({ at, label }) => markup`<text x="${at}" y="${bottom + 18}" text-anchor="middle">${label}</text>`)}
${y.ticks.map(({ at, label }) => markup`<text x="${LEFT - 6}" y="${at + 4}" text-anchor="end">${label}</text>`)}
<text x="${(LEFT + right) / 2}" y="${bottom + 38}" text-anchor="middle">Size (log scale)</text>
<text transform="translate(16 ${(top + bottom) / 2}) rotate(-90)" text-anchor="middle">${quantity}</text>
${all.map((series) =>
  curve(
    series,
    series.rows.map((row) => [x.place(row.bytes), y.place(heightOf(row))]),
  ),
)}`;
  return { drawn, bottom: bottom + 46 };
}

/** The outcome must have rows. A plot that stands alone has the `headline`, which a page gives at its top. */
export function drawPlot(benchmark: Benchmark, { report, job }: Outcome, width: number, headline: string = ''): Markup {
  const { environment, rows } = report;
  const all = seriesOf(benchmark, rows);
  const setting = `Medians ${formatEnvironment(environment)}.${job === undefined ? '' : ` ${formatJob(job)}.`}`;
  const title = paragraph(benchmark.title, MARGIN, width, TITLE_SIZE, 'font-weight:bold');
  const finding = paragraph(headline, title.bottom, width, FONT_SIZE, 'fill:#1a1a1a');
  const where = paragraph(setting, finding.bottom, width, FONT_SIZE, 'fill:#555');
  const warning = paragraph(emulationWarning(environment).join(), where.bottom, width, FONT_SIZE, 'fill:#a33800');
  const keys = legend(all, warning.bottom + 4, width);
  const curves = chart(benchmark, all, keys.bottom + 4, width);
  const height = Math.ceil(curves.bottom);
  return markup`<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="${FONT_SIZE}" fill="#1a1a1a">
<title>${benchmark.title}</title>
<rect width="${width}" height="${height}" fill="#fff"/>
${[title, finding, where, warning, keys, curves].map(({ drawn }) => drawn)}
</svg>`;
}

export function plot(benchmark: Benchmark, outcome: Outcome): string {
  return `${drawPlot(benchmark, outcome, USUAL_WIDTH, outcome.headline).source}\n`;
}
