// As much of an experiment's spec as a device acts on. docs/reference/spec.md has the keys.

import { utf8ToBytes } from "@noble/hashes/utils.js";
import { refused } from "./errors.js";
import {
  bounds,
  ignored,
  list,
  number,
  oneOf,
  optional,
  type Parser,
  positive,
  table,
  text,
} from "./shape.js";

const MAX_SPEC_BYTES = 2 ** 17;

export type Combine = "last" | "first" | "sum" | "mean" | "max" | "min" | "count";

export interface Variable {
  /** Its name among a person's combined values. */
  readonly key: string;
  readonly column: string;
  readonly bounds: readonly [number, number];
  readonly missing: number | "skip" | undefined;
  readonly combine: Combine;
  /** With it, the device reports 1 for a value above it, and 0 for any other. */
  readonly above: number | undefined;
  /** It takes values from the first number of seconds after enrolment, and not from the second. */
  readonly window: readonly [number, number] | undefined;
}

export interface Metric {
  readonly kind: "mean" | "ratio" | "cuped" | "quantile";
  readonly outcome: Variable;
  /** The denominator or covariate. */
  readonly second: Variable | undefined;
  /** A quantile's own edges. */
  readonly buckets: readonly number[] | undefined;
}

export interface Segment {
  readonly name: string;
  readonly values: readonly string[];
  readonly combine: "last" | "first" | undefined;
}

export interface Spec {
  readonly name: string;
  readonly arms: readonly string[];
  readonly epsilon: number;
  readonly delta: number;
  readonly masks: string;
  readonly trustee: string | undefined;
  /** Whether it has `reports = "compact"`. */
  readonly compact: boolean;
  /** 0 for no window. */
  readonly windowSeconds: number;
  readonly metrics: readonly Metric[];
  readonly segments: readonly Segment[];
}

const combine = optional(oneOf("last", "first", "sum", "mean", "max", "min", "count"));
const rule: Parser<number | "skip"> = (value, path) =>
  value === "skip" ? value : number(value, path);
const second = optional(table({ column: text, bounds, missing: optional(number), combine }));

const metric = table({
  name: text,
  column: optional(text),
  bounds,
  missing: optional(rule),
  combine,
  denominator: second,
  covariate: second,
  quantile: optional(positive),
  buckets: optional(list(number)),
  above: optional(number),
  window_seconds: optional(bounds),
  weight: ignored,
  goal: ignored,
  guardrail: ignored,
});

const segment = table({
  name: text,
  values: list(text),
  combine: optional(oneOf("last", "first")),
  weight: ignored,
});

const whole = table({
  name: text,
  arms: list(text),
  privacy: table({
    epsilon: positive,
    delta: positive,
    accountant: ignored,
    mechanism: ignored,
    mean_share: ignored,
    m: ignored,
  }),
  aggregation: table({
    masks: optional(text),
    trustee: optional(text),
    reports: optional(oneOf("full", "compact")),
    max_dropout: ignored,
    max_colluding: ignored,
    step_seconds: ignored,
    min_devices: ignored,
  }),
  waves: optional(
    table({ window_seconds: optional(number), devices: ignored, every_seconds: ignored }),
  ),
  metrics: list(metric),
  segments: optional(list(segment)),
  weights: ignored,
  assignment: ignored,
  analysis: ignored,
});

export function parseSpec(json: string): Spec {
  if (utf8ToBytes(json).length > MAX_SPEC_BYTES) {
    throw refused(`The server's spec is above the limit of ${MAX_SPEC_BYTES} bytes.`);
  }
  let raw: unknown;
  try {
    raw = JSON.parse(json);
  } catch {
    throw refused("The server's spec is not JSON.");
  }
  const { name, arms, privacy, aggregation, waves, metrics, segments } = whole(raw, "spec");
  const windowSeconds = waves?.window_seconds ?? 0;
  if (metrics.some(({ window_seconds: window }) => window && window[1] > windowSeconds)) {
    throw refused("A metric's window ends after that of the wave.");
  }
  return {
    name,
    arms,
    epsilon: privacy.epsilon,
    delta: privacy.delta,
    masks: aggregation.masks ?? "peers",
    trustee: aggregation.trustee?.toLowerCase(),
    compact: aggregation.reports === "compact",
    windowSeconds,
    metrics: metrics.map(toMetric),
    segments: segments ?? [],
  };
}

export function variables(spec: Spec): Variable[] {
  return spec.metrics.flatMap(({ outcome, second }) => (second ? [outcome, second] : [outcome]));
}

/** The key of a record's change. All windows on a column that combine alike share one. */
export function sharedKey({ key, column, combine, window }: Variable): string {
  return window ? `${column}\t${combine}\t` : key;
}

function toMetric(given: ReturnType<typeof metric>): Metric {
  const { denominator, covariate, quantile, window_seconds: window } = given;
  const other = denominator ?? covariate;
  return {
    kind: quantile ? "quantile" : denominator ? "ratio" : covariate ? "cuped" : "mean",
    outcome: toVariable({ ...given, column: given.column ?? given.name, window }),
    second: other && toVariable({ ...other, above: undefined, window: denominator && window }),
    buckets: given.buckets,
  };
}

function toVariable(
  given: Pick<Variable, "column" | "bounds" | "missing" | "above" | "window"> & {
    combine: Combine | undefined;
  },
): Variable {
  const { column, bounds, missing, above, window, combine = "last" } = given;
  const key =
    combine === "last" && !window ? column : [column, combine, ...(window ?? [])].join("\t");
  return { key, column, bounds, missing, combine, above, window };
}
