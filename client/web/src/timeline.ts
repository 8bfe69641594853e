// Which records fall within each metric's own window, although the device's clock may jump.
//
// Each answer of the server says how long ago the device enrolled. A record waits for the next
// answer, and is then placed between that one and the one before. `fedab_client/timeline.py` does the
// same, and docs/protocol/protocol.md has the rule. This file has no storage or clock.

import { type Combine, type Spec, sharedKey, variables } from "./spec.js";
import { type Change, join, type Running, single } from "./values.js";

/** The device's clock at an answer, and the time since enrolment by that answer. In milliseconds. */
export interface Reading {
  readonly clock: number;
  readonly elapsed: number;
}

/** A record, or several in a row, that no answer has placed yet. Each key appears once. */
export interface Batch {
  readonly clock: number;
  readonly parts: readonly Part[];
}

/** What a batch does to one key: whether it takes back the earlier values, and what it adds. */
type Part = readonly [key: string, how: Combine, takesBack: boolean, value: Running | null];

/** What the events so far come to. This and `TimelineEvent` are stored formats. */
export interface Timeline {
  readonly last: Reading;
  /** Of the records before `last`, by each variable's key. */
  readonly values: readonly (readonly [string, Running])[];
  readonly waiting: readonly Batch[];
}

export type TimelineEvent = Reading | Batch;

const MOST_BATCHES = 16; // beyond that, the two that are closest in time are joined

/** One member's windows. All that depends on the spec's size is done here, once. */
export class MetricWindows {
  /** The timeline before any event. */
  readonly start: Timeline;
  /** By shared key: each variable's key, and its window in milliseconds. */
  readonly #windows = new Map<string, Map<string, readonly [number, number]>>();
  readonly #edges: number[] = [];

  /** `since` is the device's clock at enrolment. */
  constructor(spec: Spec, since: number) {
    this.start = { last: { clock: since, elapsed: 0 }, values: [], waiting: [] };
    for (const variable of variables(spec)) {
      if (!variable.window) continue;
      const [key, [from, to]] = [sharedKey(variable), variable.window];
      const windows = this.#windows.get(key) ?? new Map();
      this.#windows.set(key, windows.set(variable.key, [1000 * from, 1000 * to]));
      this.#edges.push(1000 * from, 1000 * to);
    }
  }

  /** Parts a record's changes into a batch for the windows, and those for the other metrics. */
  split(changes: readonly Change[], clock: number): [Batch, Change[]] {
    const parts = changes
      .filter(([key]) => this.#windows.has(key))
      .map(([key, how, x]): Part => [key, how, x === null, x === null ? x : single(how, x)]);
    return [{ clock, parts }, changes.filter(([key]) => !this.#windows.has(key))];
  }

  after(timeline: Timeline, event: TimelineEvent): Timeline {
    const { last, waiting } = timeline;
    if ("parts" in event)
      return { ...timeline, waiting: this.#compacted([...waiting, event], last) };
    const values = new Map(timeline.values);
    for (const { clock, parts } of waiting) {
      const elapsed = place(clock, last, event);
      for (const [shared, how, takesBack, value] of parts) {
        for (const [key, [from, to]] of this.#windows.get(shared) ?? []) {
          if (elapsed < from || elapsed >= to) continue;
          if (takesBack) values.delete(key);
          if (value) values.set(key, join(how, values.get(key), value));
        }
      }
    }
    return { last: event, values: [...values], waiting: [] };
  }

  /** The windows' values if the device's clock has run true since the last answer. */
  byOwnClock(timeline: Timeline, clock: number): Map<string, Running> {
    const guess = { clock, elapsed: elapsedAt(timeline.last, clock) };
    return new Map(this.after(timeline, guess).values);
  }

  /** Joins two neighbours if there are too many, but never across a window's start or end. */
  #compacted(batches: Batch[], last: Reading): Batch[] {
    if (batches.length <= MOST_BATCHES) return batches;
    const periods = batches.map(
      ({ clock }) => this.#edges.filter((edge) => edge <= elapsedAt(last, clock)).length,
    );
    const gaps = batches.map(({ clock }, i) =>
      periods[i] === periods[i + 1] ? Math.abs((batches[i + 1] as Batch).clock - clock) : Infinity,
    );
    const i = gaps.indexOf(Math.min(...gaps));
    if (gaps[i] === Infinity) return batches;
    const both = joined(batches[i] as Batch, batches[i + 1] as Batch);
    return [...batches.slice(0, i), both, ...batches.slice(i + 2)];
  }
}

/**
 * How long after enrolment a record was made, at this time of the device's clock. It counts from the
 * answer that puts the record between the two; if both or neither do, from the nearer one.
 */
function place(clock: number, before: Reading, after: Reading): number {
  const between = (elapsed: number) => Math.min(Math.max(elapsed, before.elapsed), after.elapsed);
  const [forward, backward] = [elapsedAt(before, clock), elapsedAt(after, clock)];
  const [forwardFits, backwardFits] = [forward, backward].map((each) => between(each) === each);
  const nearer = Math.abs(clock - before.clock) <= Math.abs(clock - after.clock);
  return between((forwardFits === backwardFits ? nearer : forwardFits) ? forward : backward);
}

function elapsedAt(reading: Reading, clock: number): number {
  return reading.elapsed + (clock - reading.clock);
}

function joined(earlier: Batch, later: Batch): Batch {
  const parts = new Map(earlier.parts.map((part) => [part[0], part]));
  for (const part of later.parts) {
    const [key, how, takesBack, value] = part;
    const [, , tookBack = false, soFar] = parts.get(key) ?? [];
    const adds = value && !takesBack;
    parts.set(key, adds ? [key, how, tookBack, join(how, soFar ?? undefined, value)] : part);
  }
  return { clock: later.clock, parts: [...parts.values()] };
}
