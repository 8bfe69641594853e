// What a device holds for an experiment before it knows whether it takes part: the credential and
// the application that it means to enrol with, and what its pages record meanwhile.
//
// From the call of `enrol` until its answer these are on the shelf, so that a page may close at any
// moment and the next one goes on. Before that call, nothing is stored.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import type { Application } from "./enrolment.js";
import { padded } from "./journal.js";
import { prerendering, whenShown } from "./page.js";
import { type Shelf, tolerate } from "./storage.js";
import type { Recorded } from "./values.js";

const PENDING = "fedab/pending/";
const MOST_RECORDS = 1_000; // in memory, and again on the shelf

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

  /** Undefined if a released script began the enrolment, or the server has refused its token. */
  get application(): Application | undefined {
    return tolerate(() => JSON.parse(this.#shelf.get(`${this.#prefix}application`) ?? ""));
  }

  begin(credential: string, application: Application | undefined): void {
    const set = (name: string, text: string) =>
      tolerate(() => this.#shelf.set(this.#prefix + name, text));
    set("credential", credential);
    // Or another page would enrol a visitor for a page that they have never seen.
    whenShown(() => {
      if (this.credential !== credential) return;
      set("application", application ? JSON.stringify(application) : "");
      this.#shelve();
    });
  }

  keep(values: Recorded, where: "in memory" | "on the shelf"): void {
    this.#stamp = Math.max(Date.now(), this.#stamp + 1);
    const key = `${this.#prefix}record/${padded(this.#stamp)}.${randomHex(6)}`;
    if (this.#held.size < MOST_RECORDS) this.#held.set(key, toText(values));
    if (where === "on the shelf" && !prerendering()) this.#shelve();
  }

  /** Hands over every page's records, in order, and ends the enrolment. */
  finish(take: (record: EarlyRecord) => void = () => {}): void {
    const shelved = tolerate(() => keysFrom(this.#shelf, this.#prefix)) ?? [];
    const records = shelved.filter((key) => key.startsWith(`${this.#prefix}record/`));
    for (const key of [...records, ...this.#held.keys()].sort()) {
      const [stamp, id = ""] = key.slice(key.lastIndexOf("/") + 1).split(".");
      const text = this.#held.get(key) ?? this.#shelf.get(key);
      if (text) take({ stamp: Number(stamp), id, values: fromText(text) });
    }
    this.#held.clear();
    // Only those that were listed: another tab may be adding one.
    for (const key of shelved) tolerate(() => this.#shelf.delete(key));
  }

  #shelve(): void {
    tolerate(() => {
      const room = MOST_RECORDS - keysFrom(this.#shelf, `${this.#prefix}record/`).length;
      for (const [key, text] of [...this.#held].slice(0, Math.max(room, 0))) {
        this.#shelf.set(key, text);
        this.#held.delete(key);
      }
    });
  }
}

/** Erases what is pending for all experiments. */
export function erasePending(shelf: Shelf): void {
  tolerate(() => {
    for (const key of keysFrom(shelf, PENDING)) shelf.delete(key);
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
