// Forgetting one experiment, and opting out of all.

import { KEEPALIVE_SHARE } from "./connection.js";
import type { Context } from "./context.js";
import type { FedabError } from "./errors.js";
import { Journal } from "./journal.js";
import { erasePending, Pending } from "./pending.js";
import { type Enrolment, find, peek, type State, transaction } from "./state.js";
import { type Storage, tolerate } from "./storage.js";
import { inTime, REPLY_MS } from "./timeout.js";

// The state says so too. This is there at once, and in every tab.
const OPTED_OUT = "fedab/opted-out";

export function isOptedOut(storage: Storage, state?: State): boolean {
  return !!(state?.optedOut || tolerate(() => storage.shelf.get(OPTED_OUT)));
}

export function mayJoin(storage: Storage, state: State | undefined, experiment: string): boolean {
  const left = state?.left?.some((departure) => departure.experiment === experiment);
  return !left && !isOptedOut(storage, state);
}

export async function forget(storage: Storage, experiment: string): Promise<void> {
  new Pending(storage.shelf, experiment).finish();
  await erase(storage, (state) => {
    if (state.left)
      state.left = state.left.filter((d) => d.credential || d.experiment !== experiment);
    const known = find(state, experiment);
    return known ? [known] : [];
  });
}

/** True once the server has confirmed every withdrawal. */
export async function optOut(context: Context): Promise<boolean> {
  const { storage } = context;
  tolerate(() => storage.shelf.set(OPTED_OUT, "yes"));
  erasePending(storage.shelf);
  await erase(storage, (state) => {
    state.optedOut = true;
    return leaveAll(state);
  });
  return withdraw(context);
}

export async function optIn(storage: Storage): Promise<void> {
  const begun = isOptedOut(storage);
  tolerate(() => storage.shelf.delete(OPTED_OUT));
  await erase(storage, (state) => {
    const unfinished = begun && !state.optedOut;
    state.optedOut = false;
    return unfinished ? leaveAll(state) : [];
  });
}

/** Notes the departures, and gives the enrolments to erase. */
function leaveAll(state: State): Enrolment[] {
  for (const { experiment, credential, journal, membership } of state.enrolments) {
    if (membership) state.left = [...(state.left ?? []), { experiment, credential, journal }];
  }
  return state.enrolments;
}

/** Goes on with an opt-out that the storage or the server has cut short. */
export function finishOptOut(context: Context): void {
  const state = peek(context.storage);
  const unfinished = isOptedOut(context.storage, state) && !state?.optedOut;
  if (unfinished) optOut(context).catch(context.onError);
  else if (state?.left?.some(({ credential }) => credential))
    withdraw(context).catch(context.onError);
}

async function withdraw({ connection, storage, onError }: Context): Promise<boolean> {
  const left = await transaction(storage, (state) => state.left ?? []);
  const confirmed = left.map(async ({ experiment, credential: token }) => {
    if (!token) return true;
    const fields = [experiment, 0, "", 1];
    try {
      await inTime(REPLY_MS, (signal) =>
        connection.call({
          method: "SendReport",
          fields,
          token,
          signal,
          keepAliveUpTo: KEEPALIVE_SHARE,
        }),
      );
    } catch (error) {
      const { code } = error as FedabError;
      // A server that does not know the device holds no report of it.
      if (code !== "not-found" && code !== "access-denied") {
        onError(error as FedabError);
        return false;
      }
    }
    await transaction(storage, (state) => {
      for (const each of state.left ?? [])
        if (each.credential === token) each.credential = undefined;
    });
    return true;
  });
  return (await Promise.all(confirmed)).every(Boolean);
}

async function erase(storage: Storage, choose: (state: State) => Enrolment[]): Promise<void> {
  const chosen = await transaction(storage, (state) => {
    const gone = choose(state);
    for (const { journal } of gone) new Journal(storage.shelf, journal).mark("forgotten");
    state.enrolments = state.enrolments.filter((enrolment) => !gone.includes(enrolment));
    return gone;
  });
  for (const { journal } of chosen) await storage.backUp?.(journal, () => "");
}
