// The proof that a vector passes every check: steps 5 and 6 of docs/protocol/reports.md.

import type { Circuit } from "./circuit.js";
import { at, PRIME, roots } from "./field.js";

type Checks = Circuit["checks"];

export interface Layout {
  /** The checks are read as `calls` rows of `width`. */
  readonly width: number;
  readonly calls: number;
  /** How many points define a wire. */
  readonly points: number;
  readonly proofLength: number;
}

export function layout(length: number): Layout {
  const width = Math.ceil(length / (length <= 48 ? 3 : length <= 512 ? 7 : 15));
  const calls = Math.ceil(length / width);
  const points = 2 ** (32 - Math.clz32(calls));
  return { width, calls, points, proofLength: 2 * width + 2 * points - 1 };
}

export function prove(
  checks: Checks,
  seeds: readonly bigint[],
  joint: readonly bigint[],
): bigint[] {
  const { width, points } = layout(checks.length);
  const rows = [seeds, ...joint.map((r, k) => wires(checks.slice(k * width), width, r))];
  const weights = lagrange(points);
  const order = 2 * points;
  const between = (node: number) => {
    const terms = rows.map((row, k) => [row, at(weights, (node - 2 * k + order) % order)] as const);
    const sum = (wire: number) => terms.reduce((all, [row, w]) => all + w * at(row, wire), 0n);
    return seeds.map((_, wire) => sum(wire) % PRIME);
  };
  const atNode = (node: number) => (node % 2 ? between(node) : (rows[node / 2] ?? []));
  return [...seeds, ...Array.from({ length: order - 1 }, (_, node) => gadget(atNode(node)))];
}

// Each value is left one PRIME too large, so that a bit of 0 takes as long as a bit of 1.
function wires(row: Checks, width: number, r: bigint): bigint[] {
  const values: bigint[] = [];
  for (let j = 0, power = r; j < width; j++, power = (power * r) % PRIME) {
    const [left, right] = row[j] ?? [0, -1];
    values.push(PRIME + power * BigInt(left), PRIME + BigInt(right));
  }
  return values;
}

function gadget(values: readonly bigint[]): bigint {
  let sum = 0n;
  for (let j = 0; j < values.length; j += 2) sum += at(values, j) * at(values, j + 1);
  return sum % PRIME;
}

/** The weight of a wire's value at ω^(2k) in its value at ω^(2k + d), by d: the mean of ω^(dt). */
function lagrange(points: number): bigint[] {
  const powers = roots(2 * points);
  const inverse = PRIME - (PRIME - 1n) / BigInt(points);
  return powers.map((_, d) => {
    let sum = 0n;
    for (let t = 0; t < points; t++) sum += at(powers, (d * t) % powers.length);
    return (sum * inverse) % PRIME;
  });
}
