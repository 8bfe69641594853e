// From combined values to counts. docs/encoding.md is the specification.

import { bytesToNumberLE } from "@noble/curves/utils.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { histogram } from "./buckets.js";
import { FedabError, quoted } from "./errors.js";
import type { Metric, Spec, Variable } from "./spec.js";

type Values = ReadonlyMap<string, number>;

/** What each channel carries, in [−1, 1]. */
export function encode(spec: Spec, values: Values): number[] {
  const split = spec.metrics.filter(({ kind }) => kind === "mean" || kind === "cuped");
  const bySegment = spec.segments.flatMap(({ name, values: labels }) => {
    const own = values.get(name) ?? labels.length;
    return split.flatMap(({ outcome }) => cells(unit(outcome, values), own, labels.length + 1));
  });
  return [...spec.metrics.flatMap((metric) => block(metric, values)), ...bySegment];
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

function block({ kind, outcome, second, buckets }: Metric, values: Values): number[] {
  if (kind === "quantile") return histogram(outcome.bounds, clipped(outcome, values), buckets);
  const u = unit(outcome, values);
  if (outcome.missing === "skip") return cells(u, 0, 1);
  if (!second) return [u, 2 * u * u - 1];
  const v = unit(second, values);
  return [u, 2 * u * u - 1, v, 2 * v * v - 1, u * v];
}

function cells(u: number, own: number, count: number): number[] {
  const cell = (label: number) =>
    label === own && !Number.isNaN(u) ? [u, -u, 1 - 2 * u * u] : [-1, -1, -1];
  return Array.from({ length: count }, (_, label) => cell(label)).flat();
}

function unit(variable: Variable, values: Values): number {
  const [low, high] = variable.bounds;
  return 2 * ((clipped(variable, values) - low) / (high - low)) - 1;
}

/** NaN if the value is skipped. */
function clipped(variable: Variable, values: Values): number {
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
