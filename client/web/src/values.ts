// From what a page records to a person's combined values, as `fedab_common.combine` does it.

import { FedabError, quoted, warn } from "./errors.js";
import { type Combine, type Spec, sharedKey, variables } from "./spec.js";

/** Numbers by column, and a segment's value as text. */
export type Recorded = Readonly<Record<string, number | bigint | boolean | string | null>>;

/** One value for one key; null takes back all that came before. */
export type Change = readonly [key: string, how: Combine, value: number | null];

/** All that must be kept of the values so far. For "mean", `value` is their sum. */
export type Running = readonly [value: number, count: number];

/** What one spec makes of a record. All that depends on the spec's size is done here, once. */
export class Columns {
  readonly #variables = new Map<string, Map<string, Combine>>();
  readonly #segments = new Map<
    string,
    { combine: Combine; places: Map<string, number>; other: number }
  >();
  readonly #known: string;

  constructor(spec: Spec) {
    for (const variable of variables(spec)) {
      const [{ column, combine }, key] = [variable, sharedKey(variable)];
      this.#variables.set(column, (this.#variables.get(column) ?? new Map()).set(key, combine));
    }
    for (const { name, values: labels, combine = "last" } of spec.segments) {
      const places = new Map(labels.map((label) => [label, labels.indexOf(label)]));
      this.#segments.set(name, { combine, places, other: labels.length });
    }
    this.#known = quoted(...this.#variables.keys(), ...this.#segments.keys()).slice(0, 500);
  }

  /**
   * It never throws. The server chooses the spec, and could choose one that made it throw for buyers
   * alone: whatever the page then did or left undone would tell who they are.
   */
  toChanges(recorded: Recorded): Change[] {
    return Object.entries(recorded).flatMap(([column, value]): Change[] => {
      const [segment, keys] = [this.#segments.get(column), this.#variables.get(column)];
      const missing = value === null || Number.isNaN(value);
      if (segment) {
        const { combine, places, other } = segment;
        if (!missing && typeof value !== "string") return passOver(column, "text", value);
        if (missing && combine === "first") return [];
        return [[column, combine, places.get(value as string) ?? other]];
      }
      if (!keys) {
        warn(`The experiment has no value called ${quoted(column)}. It has ${this.#known}.`);
        return [];
      }
      if (!missing && !["number", "bigint", "boolean"].includes(typeof value)) {
        return passOver(column, "a number", value);
      }
      return [...keys].flatMap(([key, combine]): Change[] => {
        if (!missing) return [[key, combine, finite(Number(value))]];
        return value === null || combine === "last" ? [[key, combine, null]] : [];
      });
    });
  }
}

export function checkRecorded(recorded: Recorded): void {
  if (Object.prototype.toString.call(recorded) === "[object Object]") return;
  throw new FedabError("invalid-input", "Give the values by column, such as {bought: 1}.");
}

export function apply(values: Map<string, Running>, [key, how, value]: Change): void {
  if (value === null) values.delete(key);
  else values.set(key, join(how, values.get(key), single(how, value)));
}

export function combined(values: ReadonlyMap<string, Running>): Map<string, number> {
  return new Map([...values].map(([key, [value, count]]) => [key, value / count]));
}

export function single(how: Combine, value: number): Running {
  return [how === "count" ? 1 : value, 1];
}

/** Combines the values so far with later ones, which have been combined among themselves. */
export function join(how: Combine, soFar: Running | undefined, later: Running): Running {
  if (!soFar || how === "last") return later;
  if (how === "first") return soFar;
  if (how === "max" || how === "min") return [Math[how](soFar[0], later[0]), 1];
  return [finite(soFar[0] + later[0]), how === "mean" ? soFar[1] + later[1] : 1];
}

// An infinity is clipped like any other value, but JSON cannot hold it, and ∞ − ∞ is NaN.
function finite(value: number): number {
  return Math.min(Math.max(value, -Number.MAX_VALUE), Number.MAX_VALUE);
}

function passOver(column: string, wanted: string, value: unknown): Change[] {
  warn(`${quoted(column)} takes ${wanted}, not ${typeof value}, and was not recorded.`);
  return [];
}
