// One enrolment's values, version and fate, shared by all tabs without a lock and without waiting.
//
// The journal is a set of entries that never change, each under its own key:
//
//   record/STAMP.TAB    the changes of one `record`; the keys' order is the records' order
//   record/STAMP.TAB=   the values after all records up to that one, which it replaces
//   version/NUMBER      a version that was used; the highest replaces the others
//   show/NUMBER         the arm to show in place of its own, or nothing; the highest stands
//   mark/NAME           see `Mark`
//
// No tab overwrites another's entry, and an entry is deleted only after the one that replaces it
// has been written. So copies are merged by their union, and a tab that is behind loses nothing.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import type { Shelf } from "./storage.js";
import { apply, type Change, combined, type Running } from "./values.js";

/** The server holds a report; it will take no other; the page has called `forget`; the
 * experiment was stopped. */
export type Mark = "accepted" | "final" | "forgotten" | "stopped";

const LAST_VERSION = 2 ** 32 - 1;
// Records are folded together only after this long, when every tab has seen all earlier ones.
const SETTLE_MS = 10_000;

export class Journal {
  readonly #shelf: Shelf;
  readonly #prefix: string;
  readonly #tab = bytesToHex(randomBytes(6));
  /** This tab's copy, which outlasts a shelf that is cleared or full. */
  readonly #entries = new Map<string, string>();

  constructor(shelf: Shelf, name: string) {
    this.#shelf = shelf;
    this.#prefix = `fedab/${name}/`;
  }

  /** Takes in a copy, and gives all entries. */
  merge(copy: Iterable<readonly [string, string]>): [string, string][] {
    this.#sync(copy);
    return [...this.#entries].sort();
  }

  record(changes: readonly Change[]): void {
    this.#sync();
    const [keys, now] = [this.#keys("record/"), Date.now()];
    // A clock that is set back must not put a record before an earlier one.
    const stamp = Math.max(now, numberIn(keys.at(-1)) + 1);
    const added: [string, string][] = [
      [`record/${padded(stamp)}.${this.#tab}`, JSON.stringify(changes)],
    ];
    const settled = keys.filter((key) => numberIn(key) < now - SETTLE_MS);
    if (settled.length > 1) {
      added.push([`${settled.at(-1)}=`, JSON.stringify([...this.#fold(settled)])]);
    }
    this.#sync(added);
  }

  /** The values, and a version above any whose values this tab has seen. */
  nextVersion(): { version: number; values: Map<string, number> } {
    const version = Math.min(this.version + 1, LAST_VERSION);
    this.reach(version);
    return { version, values: combined(this.#fold(this.#keys("record/"))) };
  }

  get version(): number {
    this.#sync();
    return numberIn(this.#keys("version/").at(-1));
  }

  reach(version: number): void {
    this.#sync([[`version/${padded(version)}`, ""]]);
  }

  get show(): string {
    this.#sync();
    return this.#entries.get(this.#keys("show/").at(-1) ?? "") ?? "";
  }

  set show(arm: string) {
    if (arm === this.show) return;
    const number = numberIn(this.#keys("show/").at(-1)) + 1;
    this.#sync([[`show/${padded(number)}.${this.#tab}`, arm]]);
  }

  mark(mark: Mark): void {
    this.#sync([[`mark/${mark}`, ""]]);
  }

  has(mark: Mark): boolean {
    this.#sync();
    return this.#entries.has(`mark/${mark}`);
  }

  #fold(keys: readonly string[]): Map<string, Running> {
    let values = new Map<string, Running>();
    for (const key of keys) {
      const entry = JSON.parse(this.#entries.get(key) ?? "[]");
      if (key.endsWith("=")) values = new Map(entry);
      else for (const change of entry) apply(values, change);
    }
    return values;
  }

  #keys(kind: string): string[] {
    return [...this.#entries.keys()].filter((key) => key.startsWith(kind)).sort();
  }

  /** Leaves this tab's copy and the shelf with the union of both and `added`, less the replaced. */
  #sync(added: Iterable<readonly [string, string]> = []): void {
    const [shelf, prefix, entries] = [this.#shelf, this.#prefix, this.#entries];
    const shelved = new Set<string>();
    try {
      for (const path of shelf.keys()) {
        if (!path.startsWith(prefix)) continue;
        const key = path.slice(prefix.length);
        const text = entries.get(key) ?? shelf.get(path);
        shelved.add(key);
        if (text != null) entries.set(key, text);
      }
    } catch {} // This tab's copy still serves, and is backed up with the state.
    for (const [key, text] of added) entries.set(key, text);
    for (const key of this.#replaced()) entries.delete(key);
    try {
      for (const [key, text] of entries) if (!shelved.has(key)) shelf.set(prefix + key, text);
      for (const key of shelved) if (!entries.has(key)) shelf.delete(prefix + key);
    } catch {}
  }

  #replaced(): string[] {
    const [records, versions] = [this.#keys("record/"), this.#keys("version/")];
    const over = this.#entries.has("mark/final") || this.#entries.has("mark/forgotten");
    const shows = this.#keys("show/").slice(0, -1);
    if (over) return [...records, ...versions, ...shows];
    const fold = records.filter((key) => key.endsWith("=")).at(-1) ?? "";
    return [...records.filter((key) => key < fold), ...versions.slice(0, -1), ...shows];
  }
}

function padded(number: number): string {
  return String(number).padStart(16, "0");
}

function numberIn(key: string | undefined): number {
  return Number(key?.match(/\d+/)?.[0] ?? 0);
}
