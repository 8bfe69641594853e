// From combined values to counts. docs/protocol/encoding.md is the specification.

import { bytesToNumberLE } from "@noble/curves/utils.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { histogram } from "./buckets.js";
import { FedabError, quoted } from "./errors.js";
import type { Metric, Spec, Variable } from "./spec.js";

export type Values = ReadonlyMap<string, number>;

/** What each channel carries, in [−1, 1]. */
export function encode(spec: Spec, values: Values): number[] {
  const split = spec.metrics.filter(isSplit);
  const bySegment = spec.segments.flatMap(({ name, values: labels }) => {
    const own = values.get(name) ?? labels.length;
    return split.flatMap(({ outcome }) =>
      cells(unit(outcome, clipped(outcome, values)), own, labels.length + 1),
    );
  });
  return [...spec.metrics.flatMap((metric) => block(metric, values)), ...bySegment];
}

/** Whether segments split it. */
export function isSplit({ kind }: Metric): boolean {
  return kind === "mean" || kind === "cuped";
}

export function bitsPerCount(epsilon: number): number {
  return 12 + [3, 6, 12, 24].filter((limit) => epsilon > limit).length;
}

/** Rounds to 0, …, m without bias. `uniform` is below 2⁵⁴. */
export function round(carried: number, m: number, uniform = drawUniform()): number {
  const scaled = BigInt(Math.trunc(carried * 2 ** 53));
  return Number((BigInt(m) * ((1n << 53n) + scaled) + uniform) >> 54n);
}

function drawUniform(): bigint {
  return bytesToNumberLE(randomBytes(7)) >> 2n;
}

function block(metric: Metric, values: Values): number[] {
  const { kind, outcome, buckets } = metric;
  const value = clipped(outcome, values);
  if (kind === "quantile") return histogram(outcome.bounds, value, buckets);
  if (outcome.missing === "skip") return cells(unit(outcome, value), 0, 1);
  return moments(metric, values, value);
}

/** `value` is the clipped outcome. */
export function moments({ outcome, second }: Metric, values: Values, value: number): number[] {
  const u = unit(outcome, value);
  if (!second) return [u, 2 * u * u - 1];
  const v = unit(second, clipped(second, values));
  return [u, 2 * u * u - 1, v, 2 * v * v - 1, u * v];
}

function cells(u: number, own: number, count: number): number[] {
  const cell = (label: number) =>
    label === own && !Number.isNaN(u) ? [u, -u, 1 - 2 * u * u] : [-1, -1, -1];
  return Array.from({ length: count }, (_, label) => cell(label)).flat();
}

function unit({ bounds: [low, high] }: Variable, value: number): number {
  return 2 * ((value - low) / (high - low)) - 1;
}

/** NaN if the value is skipped. */
export function clipped(variable: Variable, values: Values): number {
  const { key, column, missing, above, bounds } = variable;
  const value = values.get(key) ?? missing;
  if (value === undefined) {
    throw new FedabError(
      "refused",
      `${quoted(column)} has no \`missing\` rule, so taking part would tell who has an outcome.`,
    );
  }
  if (value === "skip") return Number.NaN;
  const reported = above === undefined ? value : Number(value > above);
  return Math.min(Math.max(reported, bounds[0]), bounds[1]);
}
