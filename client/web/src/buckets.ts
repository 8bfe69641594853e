// A quantile's histogram. docs/protocol/encoding.md, "Buckets", is the specification.

function range(start: number, stop: number, step: number): number[] {
  return Array.from({ length: (stop - start) / step }, (_, i) => start + i * step);
}

/** The edges strictly between the bounds. Powers are parsed, as engines compute them unalike. */
export function innerEdges([low, high]: readonly [number, number]): number[] {
  let power = -54;
  while (Number(`1e${power + 4}`) < high - low) power++;
  const decade = [...range(10, 20, 1), ...range(20, 50, 2), ...range(50, 100, 5)];
  const steps = [...range(0, 10, 1), ...decade.flatMap((step) => [step, 10 * step, 100 * step])];
  const origin = Math.min(Math.max(0, low), high);
  const offsets = steps.map((step) => Number(`${step}e${power}`));
  const points = new Set(offsets.flatMap((offset) => [origin + offset, origin - offset]));
  return [...points].filter((point) => low < point && point < high).sort((a, b) => a - b);
}

/** 1 in the value's bucket and −1 in the others; for NaN, in all. */
export function histogram(
  bounds: readonly [number, number],
  value: number,
  given?: readonly number[],
): number[] {
  const inner = given?.filter((edge) => bounds[0] < edge && edge < bounds[1]);
  const edges = [bounds[0], ...(inner ?? innerEdges(bounds))];
  const below = edges.filter((edge) => edge < value).length;
  const own = Number.isNaN(value) ? -1 : below + Number(value >= bounds[1]);
  return Array.from({ length: edges.length + 2 }, (_, bucket) => (bucket === own ? 1 : -1));
}
