// The README's picture: speed against size, with pool arrays in one panel and ordinary arrays in the other.
import { scaleLog } from 'd3-scale';
import { line, symbol, symbolsFill } from 'd3-shape';
import { formatSize, KiB, MiB } from '../../dist/base/size.js';
import { markup } from '../../dist/bench/pictures/markup.js';
import { sizesOf, speedOf } from './figures.js';
import { MPICH, OPEN_MPI, ORDINARY, POOL } from './names.js';
import { LARGEST_IN_MEAN } from './plan.js';

const TITLE = 'Speed against the faster of Open MPI and MPICH';
const [WIDTH, HEIGHT] = [860, 470];
const [MARGIN, LEFT, GAP, INSET] = [12, 68, 20, 24];
const [TOP, BOTTOM] = [116, HEIGHT - 48];
const PANEL_WIDTH = (WIDTH - LEFT - GAP - MARGIN) / 2;
const KEY_WIDTH = 118;
const PANELS = [
  { contender: POOL, heading: 'Pool arrays' },
  { contender: ORDINARY, heading: 'Ordinary arrays' },
];
/** Told apart with any colour vision, and by a symbol as well. */
const STYLES = Object.entries({
  'ping-pong': '#333333',
  allreduce: '#d55e00',
  broadcast: '#0072b2',
  reduce: '#e69f00',
  allgather: '#009e73',
  alltoall: '#8c4a9e',
}).map(([suite, colour], i) => ({ suite, colour, shape: symbol(symbolsFill[i], 30).digits(1)() }));
const SIZE_TICKS = [8, 256, 4 * KiB, 64 * KiB, MiB, 16 * MiB];

function curvesOf(records, contender) {
  return STYLES.map((style) => {
    const sizes = sizesOf(records, style.suite).filter((bytes) => bytes <= LARGEST_IN_MEAN);
    const points = sizes.map((bytes) => [bytes, speedOf(records, style.suite, bytes, contender)]);
    return { ...style, points: points.filter(([, speed]) => speed !== undefined) };
  }).filter(({ points }) => points.length > 0);
}

/** Spans whole powers of 2, with at least one on each side of 1. */
function speedAxis(speeds) {
  const least = Math.floor(Math.log2(Math.min(0.5, ...speeds)));
  const most = Math.ceil(Math.log2(Math.max(2, ...speeds)));
  const ticks = Array.from({ length: most - least + 1 }, (_, i) => 2 ** (least + i));
  return { place: scaleLog([ticks[0], ticks.at(-1)], [BOTTOM, TOP]), ticks };
}

function drawCurve({ colour, shape }, points, marked = points) {
  return markup`<path d="${line().digits(1)(points)}" fill="none" stroke="${colour}" stroke-width="1.8"/>
${marked.map(([x, y]) => markup`<path d="${shape}" transform="translate(${x} ${y})" fill="${colour}"/>`)}`;
}

function drawKey(style, index) {
  const [x, y] = [MARGIN + index * KEY_WIDTH, 72];
  const ends = [x, x + 28].map((end) => [end, y]);
  return markup`${drawCurve(style, ends, [[x + 14, y]])}<text x="${x + 34}" y="${y + 4}">${style.suite}</text>`;
}

function drawPanel({ heading, curves }, index, y) {
  const left = LEFT + index * (PANEL_WIDTH + GAP);
  const [right, middle, even] = [left + PANEL_WIDTH, left + PANEL_WIDTH / 2, y.place(1)];
  const x = scaleLog([SIZE_TICKS[0], LARGEST_IN_MEAN], [left + INSET, right - INSET]);
  const grid = [
    ...SIZE_TICKS.map((bytes) => markup`M${x(bytes)} ${TOP}V${BOTTOM}`),
    ...y.ticks.map((speed) => markup`M${left} ${y.place(speed)}H${right}`),
  ];
  const placed = ({ points }) => points.map(([bytes, speed]) => [x(bytes), y.place(speed)]);
  return markup`<text x="${middle}" y="${TOP - 8}" text-anchor="middle" font-weight="bold">${heading}</text>
<rect x="${left}" y="${even}" width="${PANEL_WIDTH}" height="${BOTTOM - even}" fill="#f3f3f3"/>
<path d="${grid}" stroke="#dddddd"/>
<path d="M${left} ${even}H${right}" stroke="#1a1a1a" stroke-width="1.5"/>
<text x="${left + 6}" y="${TOP + 16}" fill="#555555">faster than C</text>
<text x="${right - 6}" y="${BOTTOM - 8}" text-anchor="end" fill="#555555">slower than C</text>
${SIZE_TICKS.map((bytes) => markup`<text x="${x(bytes)}" y="${BOTTOM + 18}" text-anchor="middle">${formatSize(bytes)}</text>`)}
<text x="${middle}" y="${BOTTOM + 38}" text-anchor="middle">Size of a message or of one rank's block</text>
${curves.map((curve) => drawCurve(curve, placed(curve)))}`;
}

export function drawPlot(records, machine) {
  const panels = PANELS.map((panel) => ({ ...panel, curves: curvesOf(records, panel.contender) }));
  const curves = panels.flatMap((panel) => panel.curves);
  if (curves.length === 0) {
    const suites = STYLES.map(({ suite }) => suite).join(', ');
    throw new Error(`--plot needs pool or ordinary, with both openmpi and mpich, in one of ${suites}`);
  }
  const y = speedAxis(curves.flatMap(({ points }) => points.map(([, speed]) => speed)));
  const versions = ['Node', OPEN_MPI, MPICH].map((name) => `${name} ${machine[name]}`).join(', ');
  const keys = STYLES.filter(({ suite }) => curves.some((curve) => curve.suite === suite));
  const svg = markup`<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1a1a1a">
<title>${TITLE}</title>
<rect width="${WIDTH}" height="${HEIGHT}" fill="#ffffff"/>
<text x="${MARGIN}" y="28" font-size="17" font-weight="bold">${TITLE}</text>
<text x="${MARGIN}" y="49" fill="#555555">2 ranks over shared memory, awaited calls. ${versions}. ${machine.processor}.</text>
${keys.map(drawKey)}
<text transform="translate(18 ${(TOP + BOTTOM) / 2}) rotate(-90)" text-anchor="middle">Speed (log scale; higher is better)</text>
${y.ticks.map((speed) => markup`<text x="${LEFT - 6}" y="${y.place(speed) + 4}" text-anchor="end">${speed < 1 ? `1/${1 / speed}` : speed}×</text>`)}
${panels.map((panel, index) => drawPanel(panel, index, y))}
</svg>`;
  return `${svg.source}\n`;
}
