// The stored part of a visit. It lies in three places, which released scripts share with this one:
//
//   the locked state   the credential, the membership and the opt-out
//   `Pending`          the application, which a page must be able to store without waiting
//   the `Journal`      what the device has heard
//
// A site may clear the shelf at any moment, so an entry that is missing from it is no news. What a
// reading has found stands until the locked state, or its copy, says otherwise; and where there is no
// copy, the locked state decides where a record belongs.

import { backUp, eraseJournal } from "./backup.js";
import type { Context } from "./context.js";
import { check, identify, type Member } from "./enrolment.js";
import { type FedabError, warn } from "./errors.js";
import { Journal, OUTCOMES } from "./journal.js";
import { isOptedOut, mayJoin } from "./leaving.js";
import { isCrawler, whenShown } from "./page.js";
import { Pending, randomHex } from "./pending.js";
import { Recorder } from "./recorder.js";
import { type Enrolment, find, hasCopy, inspect, peek, type State, transaction } from "./state.js";
import type { Recorded } from "./values.js";
import type { Standing, Stored } from "./visit.js";

/** An enrolment of the locked state, as this page follows it. */
interface Followed {
  readonly enrolment: Enrolment;
  readonly journal: Journal;
  /** The outcome of checking its membership. */
  checked?: Member | FedabError;
}

export class VisitStore {
  readonly pending: Pending;
  readonly #context: Context;
  readonly #experiment: string;
  /** The latest state that this page has seen. */
  #state: State | undefined;
  #optedOut = false;
  /** The page has tried the locked storage, and brought back what the shelf had lost. */
  #loaded = false;
  #followed: Followed | undefined;
  /** Takes what a visitor hears who has no journal yet. */
  #scratch = new Journal(new Map(), "");
  #spareCredential = randomHex(32);
  #arms: readonly string[] | undefined;

  constructor(context: Context, experiment: string) {
    this.#context = context;
    this.#experiment = experiment;
    this.pending = new Pending(context.storage.shelf, experiment);
  }

  /** The membership of the last reading. */
  get member(): Member | undefined {
    const checked = this.#followed?.checked;
    return checked instanceof Error ? undefined : checked;
  }

  /** `justLoaded` says that the state in hand has come from under the lock this moment. */
  read(justLoaded: boolean): Stored {
    const { storage } = this.#context;
    this.#state = peek(storage, this.#state);
    this.#optedOut = isOptedOut(storage, this.#state) || (this.#optedOut && !hasCopy(storage));
    const standing = this.#standing();
    const { enrolment, journal = this.#scratch } = this.#followed ?? {};
    journal.remember();
    const createdAt = enrolment?.membership?.createdAt ?? Number(journal.text("created") ?? 0);
    return {
      standing,
      certain: justLoaded || (this.#loaded && hasCopy(storage)),
      credential: enrolment?.credential ?? this.pending.credential ?? this.#spareCredential,
      arms: this.#arms,
      heard: {
        show: journal.get("show"),
        stopped: journal.has("stopped"),
        keptOut: journal.has("kept-out"),
        createdAt,
        agoMs: Math.abs(Date.now() - Number(journal.get("heard"))),
      },
    };
  }

  /** Stores what an event has changed. Only `apply` makes a member, under the lock. */
  write(before: Stored, after: Stored): void {
    const { enrolment, journal = this.#scratch } = this.#followed ?? {};
    const { standing, heard } = after;
    if (standing !== before.standing) {
      if (standing.is === "applicant") this.pending.begin(after.credential, standing.application);
      else this.pending.finish();
      if (after.credential === this.#spareCredential) this.#spareCredential = randomHex(32);
      if (standing.is === "uncounted") journal.mark("timed-out", standing.arm);
      if (standing.is === "replaced") {
        for (const mark of ["replaced", "forgotten"] as const) journal.mark(mark);
        this.#scratch = new Journal(new Map(), "");
      }
    }
    const unchanged = JSON.stringify(heard) === JSON.stringify(before.heard);
    if (unchanged && standing === before.standing) return;
    if (heard.stopped && !before.heard.stopped) journal.mark("stopped");
    if (heard.keptOut && !before.heard.keptOut) journal.mark("kept-out");
    if (heard.createdAt > before.heard.createdAt) journal.mark("created", `${heard.createdAt}`);
    if (heard.agoMs < before.heard.agoMs) journal.set("heard", `${Date.now()}`);
    journal.set("show", heard.show);
    if (enrolment) backUp(this.#context.storage, enrolment, journal).catch(warn);
  }

  /** Reads the state under its lock. With a credential, it enters the device there if it is new. */
  async load(credential?: string): Promise<Enrolment | undefined> {
    const [{ storage }, experiment] = [this.#context, this.#experiment];
    try {
      const state = await transaction(storage, (whole) => {
        if (credential && mayJoin(storage, whole, experiment)) {
          identify(storage, whole, experiment, credential);
        }
        return whole;
      });
      this.#optedOut = isOptedOut(storage, state);
      const known = find(state, experiment);
      if (known) await backUp(storage, known, this.#follow(known).journal).catch(warn);
      this.#state = state;
      return known;
    } finally {
      this.#loaded = true;
    }
  }

  /** Notes an enrolment that `apply` has stored, for a storage that has no copy to read it from. */
  enrolled(state: State): void {
    this.#state = state;
  }

  /**
   * Whether some page may have enrolled the visitor, or begun to, so that a record belongs on the
   * shelf. It changes nothing, here or there.
   */
  takesRecords(): boolean {
    const [{ storage }, experiment] = [this.#context, this.#experiment];
    const state = peek(storage);
    if (!mayJoin(storage, state, experiment)) return false;
    const known = state && find(state, experiment);
    const journal = known && new Journal(storage.shelf, known.journal);
    if (journal?.has("forgotten")) return !!this.pending.credential;
    return !journal?.get("show") && (!state || !!known?.membership || !!this.pending.credential);
  }

  /** Shelves a record of a page that has not read the visitor's membership, if there is one. */
  keep(values: Recorded): void {
    const mayStore = !this.#optedOut || hasCopy(this.#context.storage);
    this.pending.keep(values, mayStore ? "on the shelf" : "in memory");
    // Only a journal is backed up. Not within `record`, whose time must not depend on the spec.
    whenShown(() => setTimeout(() => this.#moveToJournal().catch(() => {})));
  }

  /** It follows from a record, so it brings back nothing but records, to this page or the shelf. */
  async #moveToJournal(): Promise<void> {
    const [{ storage }, experiment] = [this.#context, this.#experiment];
    const copy = peek(storage);
    const state = copy ?? (await inspect(storage));
    if (!mayJoin(storage, state, experiment)) return this.pending.finish();
    const known = find(state, experiment);
    if (!known?.membership) return;
    const journal = new Journal(storage.shelf, known.journal);
    if (journal.has("forgotten")) return;
    // A record's key must follow those that only the backup has.
    if (!copy) await Promise.all(OUTCOMES.map((kind) => backUp(storage, known, journal, kind)));
    new Recorder(storage, check(this.#context, known, known.membership, journal)).take(
      this.pending,
    );
  }

  #standing(): Standing {
    const [{ storage }, state, { pending }] = [this.#context, this.#state, this];
    const known = state && find(state, this.#experiment);
    if (isCrawler()) return { is: "excluded" };
    if (this.#optedOut || !mayJoin(storage, state, this.#experiment)) {
      this.#erase();
      return { is: "excluded" };
    }
    // A member's page goes on with its enrolment even if all the storage is cleared.
    if (!this.#followed?.checked || this.#followed.journal.has("forgotten")) {
      const found = known && this.#follow(known);
      this.#followed = found?.journal.has("forgotten") ? undefined : found;
    }
    const followed = this.#followed;
    const mayBeCleared = followed && !this.#loaded && !followed.checked && followed.journal.isBlank;
    if (!state || (mayBeCleared && !pending.credential)) return { is: "unread" };
    const keptArm = followed?.journal.keptArm;
    if (keptArm !== undefined) return { is: "uncounted", arm: keptArm };
    if (followed?.enrolment.membership) {
      try {
        const { enrolment, journal } = followed;
        followed.checked ??= check(
          this.#context,
          enrolment,
          followed.enrolment.membership,
          journal,
        );
      } catch (error) {
        followed.checked = error as FedabError;
      }
      if (followed.checked instanceof Error) return { is: "declined", error: followed.checked };
      this.#arms = followed.checked.spec.arms;
      return { is: "member", arm: followed.checked.arm };
    }
    if (!pending.credential) return { is: "outside" };
    return { is: "applicant", application: pending.application };
  }

  /** A tab's copy of the journal, this one's or another's, can bring back what an opt-out erased. */
  #erase(): void {
    const { storage } = this.#context;
    const followed = this.#followed;
    if (followed) eraseJournal(storage, followed.enrolment.journal, followed.journal).catch(warn);
    for (const { journal } of this.#state?.left ?? []) {
      if (journal) eraseJournal(storage, journal).catch(warn);
    }
  }

  /** The page keeps one `Journal` for an enrolment, as that holds a copy of the shelf's entries. */
  #follow(enrolment: Enrolment): Followed {
    const same = this.#followed?.enrolment.journal === enrolment.journal && this.#followed;
    const journal = same
      ? same.journal
      : new Journal(this.#context.storage.shelf, enrolment.journal);
    return { enrolment, journal };
  }
}
