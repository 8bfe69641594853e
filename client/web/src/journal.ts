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
//
// A `record` reads and writes only record/ entries. If it refreshed or restored the others, then
// the next version's number, or whether there is one, could differ for those who have an outcome.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import { type Shelf, tolerate } from "./storage.js";
import { apply, type Change, combined, type Running } from "./values.js";

/** The server holds a report; it will take no other; the page has called `forget`; the
 * experiment was stopped; its enrolment timed out, and the entry names the fallback it showed. */
export type Mark = "accepted" | "final" | "forgotten" | "stopped" | "timed-out";
export type Entry = [key: string, text: string];
export const RECORDS = "record/";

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

  /** Takes in a copy, and gives it back with this journal's entries; with `kind`, only those. */
  merge(copy: Iterable<Entry>, kind = ""): Entry[] {
    const others = [...copy].filter(([key]) => !key.startsWith(kind));
    this.#sync(kind, copy);
    return [...others, ...this.#read(kind)].sort();
  }

  record(changes: readonly Change[]): void {
    const [records, now] = [this.#read(RECORDS), Date.now()];
    const keys = [...records.keys()];
    // A clock that is set back must not put a record before an earlier one.
    const stamp = Math.max(now, numberIn(keys[keys.length - 1]) + 1);
    const added: Entry[] = [[`record/${padded(stamp)}.${this.#tab}`, JSON.stringify(changes)]];
    const settled = [...records].filter(([key]) => numberIn(key) < now - SETTLE_MS);
    if (settled.length > 1) {
      added.push([`${settled[settled.length - 1]?.[0]}=`, JSON.stringify([...fold(settled)])]);
    }
    this.#sync(RECORDS, added);
  }

  /** For a record that was made earlier. If two tabs add the same one, it is there once. */
  insert(stamp: number, id: string, changes: readonly Change[]): void {
    const folded = [...this.#read(RECORDS).keys()].filter((key) => key.endsWith("=")).pop();
    const key = `record/${padded(Math.max(stamp, numberIn(folded) + 1))}.${id}`;
    this.#sync(RECORDS, [[key, JSON.stringify(changes)]]);
  }

  /** The values, and a version above any whose values this tab has seen. */
  nextVersion(): { version: number; values: Map<string, number> } {
    const version = Math.min(this.version + 1, LAST_VERSION);
    this.reach(version);
    return { version, values: combined(fold(this.#read(RECORDS))) };
  }

  get version(): number {
    return numberIn([...this.#read("version/").keys()].pop());
  }

  reach(version: number): void {
    this.#sync("", [[`version/${padded(version)}`, ""]]);
  }

  get show(): string {
    return [...this.#read("show/").values()].pop() ?? "";
  }

  set show(arm: string) {
    if (arm === this.show) return;
    const number = numberIn([...this.#read("show/").keys()].pop()) + 1;
    this.#sync("", [[`show/${padded(number)}.${this.#tab}`, arm]]);
  }

  mark(mark: Mark, text = ""): void {
    this.#sync("", [[`mark/${mark}`, text]]);
  }

  has(mark: Mark): boolean {
    return this.#read(`mark/${mark}`).size > 0;
  }

  /** The fallback that the visitor keeps after a timeout, unless another tab has got through. */
  get keptFallback(): string | undefined {
    const gotThrough = this.version || this.has("final");
    return gotThrough ? undefined : this.#read("mark/").get("mark/timed-out");
  }

  /** The entries of this tab and the shelf whose keys start so, in order, less the replaced. */
  #read(kind: string, added: Iterable<Entry> = []): Map<string, string> {
    const all = new Map([...this.#entries, ...added].filter(([key]) => key.startsWith(kind)));
    for (const key of this.#shelved(kind)) {
      const text = all.get(key) ?? this.#shelf.get(this.#prefix + key);
      if (text != null) all.set(key, text);
    }
    const keys = [...all.keys()].sort();
    const gone = new Set(replaced(keys, this.#isOver(all)));
    return new Map(keys.filter((key) => !gone.has(key)).map((key) => [key, all.get(key) ?? ""]));
  }

  #isOver(known: ReadonlyMap<string, string>): boolean {
    const marks = [...known.keys(), ...this.#entries.keys(), ...this.#shelved("mark/")];
    return marks.includes("mark/final") || marks.includes("mark/forgotten");
  }

  /** If the shelf fails, this tab's copy still serves, and is backed up. */
  #shelved(kind: string): string[] {
    const paths = tolerate(() => [...this.#shelf.keys()]) ?? [];
    const own = paths.filter((path) => path.startsWith(this.#prefix + kind));
    return own.map((path) => path.slice(this.#prefix.length));
  }

  /** Leaves this tab's copy and the shelf with the same entries of that kind. */
  #sync(kind: string, added: Iterable<Entry>): void {
    const [shelved, entries] = [new Set(this.#shelved(kind)), this.#read(kind, added)];
    for (const key of this.#entries.keys()) if (key.startsWith(kind)) this.#entries.delete(key);
    for (const [key, text] of entries) this.#entries.set(key, text);
    const [shelf, prefix] = [this.#shelf, this.#prefix];
    tolerate(() => {
      for (const [key, text] of entries) if (!shelved.has(key)) shelf.set(prefix + key, text);
      for (const key of shelved) if (!entries.has(key)) shelf.delete(prefix + key);
    });
  }
}

/** `keys` are in order. */
function replaced(keys: readonly string[], over: boolean): string[] {
  const of = (kind: string) => keys.filter((key) => key.startsWith(kind));
  const [records, versions, shows] = [of(RECORDS), of("version/"), of("show/").slice(0, -1)];
  if (over) return [...records, ...versions, ...shows];
  const folded = records.filter((key) => key.endsWith("=")).pop() ?? "";
  return [...records.filter((key) => key < folded), ...versions.slice(0, -1), ...shows];
}

function fold(records: Iterable<Entry>): Map<string, Running> {
  let values = new Map<string, Running>();
  for (const [key, text] of records) {
    const entry = JSON.parse(text);
    if (key.endsWith("=")) values = new Map(entry);
    else for (const change of entry) apply(values, change);
  }
  return values;
}

export function padded(number: number): string {
  return String(number).padStart(16, "0");
}

function numberIn(key: string | undefined): number {
  return Number(key?.match(/\d+/)?.[0] ?? 0);
}
