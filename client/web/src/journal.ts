// One enrolment's values, version and fate, shared by all tabs without a lock and without waiting.
//
// The journal is a set of entries that never change, each under its own key:
//
//   record/STAMP.TAB    the changes of one `record`; the keys' order is the records' order
//   record/STAMP.TAB=   the values after all records up to that one, which it replaces
//   late/STAMP.TAB      a record that this device's clock puts after the window; it is in no report
//   late/STAMP.TAB=     says that the server's clock has decided all up to that one, which it replaces
//   timed/STAMP.TAB     a record for metrics with a window, or an answer of the server: see timeline.ts
//   timed/STAMP.TAB=    the timeline after all events up to that one, which it replaces
//   version/NUMBER      a version that was used; the highest replaces the others
//   NAME/NUMBER.TAB     a text that can change, see `Register`; the highest stands
//   mark/NAME           see `Mark`
//
// No tab overwrites another's entry, and an entry is deleted only after the one that replaces it
// has been written. So copies are merged by their union, and a tab that is behind loses nothing.
//
// A `record` reads and writes only records' entries. If it refreshed or restored the others, then
// the next version's number, or whether there is one, could differ for those who have an outcome.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import { type Shelf, tolerate } from "./storage.js";
import type { MetricWindows, Timeline, TimelineEvent } from "./timeline.js";
import { apply, type Change, combined, type Running } from "./values.js";

export type Mark =
  | "enrolled" // the server has answered the enrolment
  | "accepted" // it holds a report
  | "closed" // the window has ended by its clock
  | "final" // it will take no other report
  | "stopped"
  | "kept-out" // by the traffic, at least once
  | "created" // the text is the `created_at` of an experiment that the device is no member of
  | "timed-out" // the text is the arm that the visitor keeps, uncounted
  | "forgotten"
  | "replaced"; // and so forgotten: the name belongs to another experiment

/** The arm to show in place of its own; and by this device's clock, the window's end and when the
 * server last said whether the experiment is stopped. */
export type Register = "show" | "end" | "heard";
export type Entry = [key: string, text: string];
export const RECORDS = "record/";
export const LATE = "late/";
export const TIMED = "timed/";
/** The kinds of entries that hold outcomes. */
export const OUTCOMES = [RECORDS, LATE, TIMED];

const REGISTERS: readonly Register[] = ["show", "end", "heard"];
const LAST_VERSION = 2 ** 32 - 1;
// Records are folded together only after this long, when every tab has seen all earlier ones.
const SETTLE_MS = 10_000;

export class Journal {
  readonly #shelf: Shelf;
  readonly #prefix: string;
  /** The key that says `isWhole`. It is no entry, so that no tab's copy brings it back. */
  readonly #whole: string;
  readonly #tab = bytesToHex(randomBytes(6));
  /** This tab's copy, which outlasts a shelf that is cleared or full. */
  readonly #entries = new Map<string, string>();

  constructor(shelf: Shelf, name: string) {
    this.#shelf = shelf;
    this.#prefix = `fedab/${name}/`;
    this.#whole = `fedab/whole/${name}`;
  }

  /** Takes in a copy, and gives it back with this journal's entries; with `kind`, only those. */
  merge(copy: Iterable<Entry>, kind = ""): Entry[] {
    const others = [...copy].filter(([key]) => !key.startsWith(kind));
    this.#sync(kind, copy);
    if (!kind) {
      const [shelf, over] = [this.#shelf, this.#isOver(this.#entries)];
      if (over && this.isWhole) tolerate(() => shelf.delete(this.#whole));
      if (!over && !this.isWhole) tolerate(() => shelf.set(this.#whole, ""));
    }
    return [...others, ...this.#read(kind)].sort();
  }

  /** Whether the shelf has taken in the backup since it was last cleared. False after the end. */
  get isWhole(): boolean {
    return tolerate(() => this.#shelf.get(this.#whole)) === "";
  }

  /** Keeps in this tab's copy what other tabs have heard. It writes nothing. Not for a `record`. */
  remember(): void {
    for (const kind of ["mark/", "show/"]) {
      for (const [key, text] of this.#read(kind)) this.#entries.set(key, text);
    }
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

  /** Keeps a record that seems to be after the window, until `decideLate`. */
  setAside(changes: readonly Change[], stamp: number, id = this.#tab): void {
    const after = numberIn([...this.#read(LATE).keys()].pop()) + 1;
    this.#sync(LATE, [[`late/${padded(Math.max(stamp, after))}.${id}`, JSON.stringify(changes)]]);
  }

  /** Of the records that were set aside, takes all up to the last that is in time. Drops the rest. */
  decideLate(inTime: (stamp: number) => boolean): void {
    const late = [...this.#read(LATE)].filter(([key]) => !key.endsWith("="));
    const taken = late.map(([key]) => inTime(numberIn(key))).lastIndexOf(true) + 1;
    for (const [key, text] of late.slice(0, taken)) {
      this.insert(numberIn(key), key.slice(key.indexOf(".") + 1), JSON.parse(text));
    }
    if (late.length) this.#sync(LATE, [[`${late[late.length - 1]?.[0]}=`, ""]]);
  }

  /** Adds an event that has just happened to the timeline. */
  append(event: TimelineEvent, windows: MetricWindows): void {
    const events = [...this.#read(TIMED)];
    const stamp = Math.max(event.clock, numberIn(events[events.length - 1]?.[0]) + 1);
    const added: Entry[] = [[`${TIMED}${padded(stamp)}.${this.#tab}`, JSON.stringify(event)]];
    // By each event's own time, as the stamps stay ahead of a clock that was put back.
    const recent = events.findIndex(
      ([key, text]) =>
        !key.endsWith("=") && Math.abs(JSON.parse(text).clock - event.clock) <= SETTLE_MS,
    );
    const settled = recent < 0 ? events : events.slice(0, recent);
    if (settled.length > 1) {
      added.push([
        `${settled[settled.length - 1]?.[0]}=`,
        JSON.stringify(replay(settled, windows)),
      ]);
    }
    this.#sync(TIMED, added);
  }

  /** For a record that was made earlier. If two tabs add the same one, it is there once. */
  appendEarlier(event: TimelineEvent, id: string): void {
    const keys = [...this.#read(TIMED).keys()];
    const name = `${padded(event.clock)}-${id}`;
    if (keys.some((key) => key.includes(name))) return;
    const [last, folded] = [keys[keys.length - 1], keys.filter((key) => key.endsWith("=")).pop()];
    // Its time gives its place among the other events, unless the clock has been put back.
    const after = numberIn(numberIn(last) > Date.now() + SETTLE_MS ? last : folded);
    const key = `${TIMED}${padded(Math.max(event.clock, after + 1))}.${name}`;
    this.#sync(TIMED, [[key, JSON.stringify(event)]]);
  }

  timeline(windows: MetricWindows): Timeline {
    return replay(this.#read(TIMED), windows);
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

  /** "" if it was never set. */
  get(register: Register): string {
    return [...this.#read(`${register}/`).values()].pop() ?? "";
  }

  set(register: Register, text: string): void {
    if (text === this.get(register)) return;
    const number = numberIn([...this.#read(`${register}/`).keys()].pop()) + 1;
    this.#sync("", [[`${register}/${padded(number)}.${this.#tab}`, text]]);
  }

  mark(mark: Mark, text = ""): void {
    this.#sync("", [[`mark/${mark}`, text]]);
  }

  has(mark: Mark): boolean {
    return this.text(mark) !== undefined;
  }

  text(mark: Mark): string | undefined {
    const key = `mark/${mark}`;
    return (
      this.#entries.get(key) ?? tolerate(() => this.#shelf.get(this.#prefix + key)) ?? undefined
    );
  }

  /** The arm that the visitor keeps uncounted, unless another tab has got through. */
  get keptArm(): string | undefined {
    const arm = this.text("timed-out");
    return arm === undefined || this.has("enrolled") || this.has("final") || this.version
      ? undefined
      : arm;
  }

  /** Whether it has nothing but records, as it does after the shelf was cleared. */
  get isBlank(): boolean {
    return !["mark/", "version/", "show/"].some((kind) => this.#read(kind).size);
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
    return (["final", "forgotten"] as const).some((m) => known.has(`mark/${m}`) || this.has(m));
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
  const outdated = REGISTERS.flatMap((register) => of(`${register}/`).slice(0, -1));
  if (over) return [...of(RECORDS), ...of(LATE), ...of(TIMED), ...of("version/"), ...outdated];
  const summarised = OUTCOMES.map(of).flatMap((records) => {
    const summary = records.filter((key) => key.endsWith("=")).pop() ?? "";
    return records.filter((key) => key < summary);
  });
  return [...summarised, ...of("version/").slice(0, -1), ...outdated];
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

function replay(events: Iterable<Entry>, windows: MetricWindows): Timeline {
  let timeline = windows.start;
  for (const [key, text] of events) {
    timeline = key.endsWith("=") ? JSON.parse(text) : windows.after(timeline, JSON.parse(text));
  }
  return timeline;
}

export function padded(number: number): string {
  return String(number).padStart(16, "0");
}

function numberIn(key: string | undefined): number {
  return Number(key?.match(/\d+/)?.[0] ?? 0);
}
