// What a device holds for an experiment before it knows whether it takes part: the credential that
// it means to enrol with, and what the page records meanwhile.
//
// From the call of `enrol` until its answer these are on the shelf, so that a page may close at any
// moment and the next one goes on. Before that call, nothing is stored.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import { padded } from "./journal.js";
import { prerendering } from "./page.js";
import { type Shelf, tolerate } from "./storage.js";
import type { Recorded } from "./values.js";

const PENDING = "fedab/pending/";
const MOST_RECORDS = 1_000; // in memory
const KEPT_MS = 86_400_000;

/** A record from before the spec was known. */
export interface EarlyRecord {
  readonly stamp: number;
  readonly id: string;
  readonly values: Recorded;
}

export class Pending {
  readonly #shelf: Shelf;
  readonly #prefix: string;
  /** The records that are not on the shelf. */
  readonly #held = new Map<string, string>();
  #stamp = 0;

  constructor(shelf: Shelf, experiment: string) {
    this.#shelf = shelf;
    this.#prefix = `${PENDING}${JSON.stringify(experiment)}/`;
  }

  /** While an enrolment is under way, in this page or another. */
  get credential(): string | undefined {
    return tolerate(() => this.#shelf.get(`${this.#prefix}credential`)) ?? undefined;
  }

  /** Gives the credential for a device that has none yet. */
  begin(): string {
    const credential = this.credential ?? randomHex(32);
    tolerate(() => this.#shelf.set(`${this.#prefix}credential`, credential));
    this.#shelve();
    return credential;
  }

  keep(values: Recorded): void {
    this.#stamp = Math.max(Date.now(), this.#stamp + 1);
    const key = `${this.#prefix}record/${padded(this.#stamp)}.${randomHex(6)}`;
    if (this.#held.size < MOST_RECORDS) this.#held.set(key, toText(values));
    if (this.credential) this.#shelve();
  }

  /** Hands over every page's records, in order, and ends the enrolment. */
  finish(take: (record: EarlyRecord) => void = () => {}): void {
    const shelved = tolerate(() => keysFrom(this.#shelf, `${this.#prefix}record/`)) ?? [];
    for (const key of [...shelved, ...this.#held.keys()].sort()) {
      const [stamp, id = ""] = key.slice(key.lastIndexOf("/") + 1).split(".");
      const text = this.#held.get(key) ?? this.#shelf.get(key);
      const recent = Number(stamp) > Date.now() - KEPT_MS;
      if (text && recent) take({ stamp: Number(stamp), id, values: fromText(text) });
    }
    this.#held.clear();
    erasePending(this.#shelf, this.#prefix);
  }

  #shelve(): void {
    if (prerendering()) return;
    tolerate(() => {
      for (const [key, text] of this.#held) {
        this.#shelf.set(key, text);
        this.#held.delete(key);
      }
    });
  }
}

/** By default, of all experiments. */
export function erasePending(shelf: Shelf, prefix = PENDING): void {
  tolerate(() => {
    for (const key of keysFrom(shelf, prefix)) shelf.delete(key);
  });
}

export function randomHex(bytes: number): string {
  return bytesToHex(randomBytes(bytes));
}

function keysFrom(shelf: Shelf, prefix: string): string[] {
  return [...shelf.keys()].filter((key) => key.startsWith(prefix));
}

// JSON has no NaN, infinity or bigint, so a number is a list of its digits.
function toText(values: Recorded): string {
  const plain = (value: unknown) => {
    if (typeof value === "number" || typeof value === "bigint") return [String(value)];
    return value === null || typeof value === "string" || typeof value === "boolean" ? value : {};
  };
  return JSON.stringify(Object.entries(values).map(([column, value]) => [column, plain(value)]));
}

function fromText(text: string): Recorded {
  const entries: [string, Recorded[string] | [string]][] = JSON.parse(text);
  return Object.fromEntries(
    entries.map(([column, value]) => [column, Array.isArray(value) ? Number(value[0]) : value]),
  );
}
