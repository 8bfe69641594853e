// What a report holds for a device's values, in full or compact.
// docs/protocol/compact-reports.md has both.

import { histogram } from "./buckets.js";
import { bitsPerCount, clipped, encode, isSplit, moments, round, type Values } from "./encoding.js";
import { Circuit } from "./report/circuit.js";
import type { Spec } from "./spec.js";

/** Its shape follows from the spec alone, and it is valid whatever the values are. */
export function measure(spec: Spec, values: Values, rounded = round): Circuit {
  const [circuit, bits] = [new Circuit(), bitsPerCount(spec.epsilon)];
  const count = (carried: number) => circuit.count(rounded(carried, 2 ** bits - 1), bits);
  if (!spec.compact) {
    for (const carried of encode(spec, values)) count(carried);
    return circuit;
  }

  const split = spec.metrics.flatMap((metric) => {
    const { outcome } = metric;
    const [value, skips] = [clipped(outcome, values), outcome.missing === "skip"];
    if (metric.kind === "quantile") {
      const buckets = histogram(outcome.bounds, value, metric.buckets);
      circuit.atMostOne(buckets.indexOf(1), buckets.length - Number(!skips));
      return [];
    }
    const present = Number(!Number.isNaN(value));
    const carried = moments(metric, values, present ? value : outcome.bounds[0]);
    let parts =
      outcome.above === undefined
        ? carried.map(count).slice(0, 2)
        : [circuit.count(Number(value > 0), 1)];
    if (skips) {
      parts = [circuit.count(present, 1), ...parts.map((part) => circuit.product(present, part))];
    }
    return isSplit(metric) ? parts : [];
  });
  for (const { name, values: listed } of spec.segments) {
    const labels = circuit.atMostOne(values.get(name) ?? -1, listed.length);
    for (const part of split) for (const label of labels) circuit.product(label, part);
  }
  return circuit;
}
