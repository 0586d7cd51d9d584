// Fits a linear model by gradient descent. Each rank holds a share of the samples and a copy of the weights, and one
// allreduce a step sums the gradients.
//
//   prereg run -n 4 examples/gradient-descent.js [samples] [steps]
import { init } from 'rdma-prereg/mpi';

const FEATURES = 16;
const RATE = 0.5;

const [samples = 1000, steps = 50] = process.argv.slice(2).map(Number);
if (![samples, steps].every((value) => Number.isInteger(value) && value > 0)) {
  console.error('Usage: gradient-descent.js [samples] [steps], both positive integers');
  process.exit(2);
}

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const TRUE_WEIGHTS = Float64Array.from({ length: FEATURES }, (_, i) => i - FEATURES / 2);

/** Makes up every `stride`th sample from `first` on, where a real program would read its part of a file. */
function load(first, stride) {
  const share = [];
  for (let n = first; n < samples; n += stride) {
    const x = TRUE_WEIGHTS.map((_, i) => Math.sin((n + 1) * (i + 1)) / 2);
    share.push({ x, y: dot(x, TRUE_WEIGHTS) });
  }
  return share;
}

/** `combine` turns the gradient of this share into that of all the samples. */
async function train(share, gradient, combine) {
  const weights = new Float64Array(FEATURES);
  for (let t = 0; t < steps; t++) {
    gradient.fill(0);
    for (const { x, y } of share) {
      const error = dot(x, weights) - y;
      for (let i = 0; i < FEATURES; i++) gradient[i] += (2 * error * x[i]) / samples;
    }
    await combine(gradient);
    for (let i = 0; i < FEATURES; i++) weights[i] -= RATE * gradient[i];
  }
  return weights;
}

const world = await init();
const { rank, size } = world;
// Every rank gets the same bits from an allreduce, so the copies of the weights never drift apart.
const weights = await train(load(rank, size), world.alloc(Float64Array, FEATURES), (sum) => world.allreduce(sum));
await world.close();

if (rank === 0) {
  const all = load(0, 1);
  const serial = await train(all, new Float64Array(FEATURES), () => {});
  // The sums were taken in another order, so they differ by rounding.
  if (!weights.every((weight, i) => Math.abs(weight - serial[i]) < 1e-9)) {
    throw new Error('The weights differ from the serial run.');
  }
  const loss = all.reduce((sum, { x, y }) => sum + (dot(x, weights) - y) ** 2, 0) / samples;
  console.log(`Loss after ${steps} steps on ${size} rank(s): ${loss.toExponential(3)}, as in the serial run.`);
}
