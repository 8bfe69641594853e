// A journal's second copy, for when the shelf is cleared.

import { type Entry, Journal } from "./journal.js";
import { type Enrolment, find, transaction } from "./state.js";
import type { Storage } from "./storage.js";

/** Leaves the journal and its copy with the entries of both; with `kind`, with those of that kind. */
export async function backUp(storage: Storage, enrolment: Enrolment, journal: Journal, kind = "") {
  const inState = (change: (copy: Entry[]) => Entry[]) =>
    transaction(storage, (state) => {
      const kept = find(state, enrolment.experiment);
      if (kept?.journal === enrolment.journal) kept.backup = change(kept.backup);
    });
  if (!storage.backUp) return inState((copy) => journal.merge(copy, kind));
  const moving = !kind && enrolment.backup.length > 0; // format 2 kept every copy in the state
  if (moving) journal.merge(enrolment.backup);
  await storage.backUp(enrolment.journal, (text) =>
    journal.has("forgotten") ? "" : JSON.stringify(journal.merge(JSON.parse(text || "[]"), kind)),
  );
  if (!moving) return;
  await inState(() => []);
  enrolment.backup = [];
}

/** Empties the journal of that name and its copy for good, unless that has been done. */
export async function eraseJournal(
  storage: Storage,
  name: string,
  journal = new Journal(storage.shelf, name),
) {
  if (journal.has("forgotten")) return;
  journal.mark("forgotten");
  await storage.backUp?.(name, () => "");
}
