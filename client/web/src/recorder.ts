// Puts a member's records into its journal. It sends nothing, and touches no other kind of entry.

import { backUp } from "./backup.js";
import type { Member } from "./enrolment.js";
import { warn } from "./errors.js";
import { LATE, RECORDS, TIMED } from "./journal.js";
import type { Pending } from "./pending.js";
import type { Storage } from "./storage.js";
import { type Change, Columns, combined, type Recorded } from "./values.js";
import { MeasurementWindow } from "./window.js";

export class Recorder {
  readonly window: MeasurementWindow;
  readonly #storage: Storage;
  readonly #member: Member;
  readonly #columns: Columns;
  /** The kinds of entries that are about to be backed up. */
  readonly #backupsDue = new Set<string>();

  constructor(storage: Storage, member: Member) {
    this.window = new MeasurementWindow(member.journal, member.end);
    this.#storage = storage;
    this.#member = member;
    this.#columns = new Columns(member.spec);
  }

  record(recorded: Recorded): void {
    const [all, { journal }] = [this.#columns.toChanges(recorded), this.#member];
    if (journal.get("show") || this.window.closed) return;
    const changes = this.#keepTimed(all, Date.now());
    const inTime = this.window.leftMs > 0;
    if (inTime) journal.record(changes);
    else journal.setAside(changes, Date.now());
    this.backUp(inTime ? RECORDS : LATE);
  }

  /** Takes over the records of pages that did not yet know of the membership. */
  take(pending: Pending): void {
    const { journal } = this.#member;
    pending.finish(({ stamp, id, values }) => {
      const changes = this.#keepTimed(this.#columns.toChanges(values), stamp, id);
      const inTime = Math.min(stamp, Date.now()) < this.window.end;
      if (inTime) journal.insert(stamp, id, changes);
      else if (!this.window.closed) journal.setAside(changes, stamp, id);
      this.backUp(inTime ? RECORDS : LATE);
    });
  }

  /** The next report's version and values. */
  nextVersion(): { version: number; values: Map<string, number> } {
    const { journal, windows } = this.#member;
    const { version, values } = journal.nextVersion();
    const timed = windows
      ? combined(windows.byOwnClock(journal.timeline(windows), Date.now()))
      : [];
    return { version, values: new Map([...values, ...timed]) };
  }

  /** Takes the time left from an answer, which decides the records that have waited for one. */
  answered(secondsLeft: number | undefined): void {
    const { journal, windows, spec } = this.#member;
    const elapsed = 1000 * (spec.windowSeconds - (secondsLeft ?? Number.NaN));
    if (windows && Number.isFinite(elapsed))
      journal.append({ clock: Date.now(), elapsed }, windows);
    this.window.correct(secondsLeft);
  }

  /** Puts the changes for metrics with a window on the timeline, and gives the others. */
  #keepTimed(changes: Change[], clock: number, earlierId?: string): Change[] {
    const { journal, windows } = this.#member;
    if (!windows) return changes;
    const [batch, others] = windows.split(changes, clock);
    if (!batch.parts.length) return others;
    if (earlierId) journal.appendEarlier(batch, earlierId);
    else journal.append(batch, windows);
    this.backUp(TIMED);
    return others;
  }

  /** By default, of every kind of entry. */
  backUp(kind = ""): void {
    if (this.#backupsDue.has(kind)) return;
    this.#backupsDue.add(kind);
    // After this turn of the event loop, so that a burst of records costs one transaction.
    queueMicrotask(() => {
      this.#backupsDue.delete(kind);
      backUp(this.#storage, this.#member.enrolment, this.#member.journal, kind).catch(warn);
    });
  }
}
